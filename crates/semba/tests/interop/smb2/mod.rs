//! The server in SMB2 and SMB3.
