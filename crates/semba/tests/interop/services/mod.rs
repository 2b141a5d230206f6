//! RPC and DFS.
