//! Spreads new clients over other servers.
