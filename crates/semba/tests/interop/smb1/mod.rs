//! The server in SMB1.
