//! DFS roots and their links.
