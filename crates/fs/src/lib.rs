//! Windows file semantics.

#![forbid(unsafe_code)]
