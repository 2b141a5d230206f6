//! The Linux calls that need `unsafe`.
