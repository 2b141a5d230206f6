//! Makes the server known.
