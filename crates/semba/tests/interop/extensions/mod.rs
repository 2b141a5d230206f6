//! The CIFS Extensions draft.
