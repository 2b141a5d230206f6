//! Logins that a domain decides.
