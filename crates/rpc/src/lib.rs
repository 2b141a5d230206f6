//! Remote administration calls.

#![forbid(unsafe_code)]
