//! Starting the server, and whom it admits.
