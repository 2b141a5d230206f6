//! The calls that a domain member makes to a controller.
