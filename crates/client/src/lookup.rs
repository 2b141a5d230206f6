//! Finds servers by name.

#[derive(Clone, Debug, Default)]
pub(crate) struct Lookup {}
