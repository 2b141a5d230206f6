//! Names, browsing, WS-Discovery and mDNS.
