//! Servers, peers and proxies for tests.

#![forbid(unsafe_code)]
