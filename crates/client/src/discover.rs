//! Finds the servers on the network.
