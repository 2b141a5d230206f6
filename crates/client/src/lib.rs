//! An SMB client.

#![forbid(unsafe_code)]
