//! An SMB server.

#![forbid(unsafe_code)]
