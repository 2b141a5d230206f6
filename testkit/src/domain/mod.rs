//! Key distribution centres and domain controllers.
