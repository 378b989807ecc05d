"""OpenDSS feeders, and the studies of them."""
