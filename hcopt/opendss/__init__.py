"""OpenDSS files as data, and the engine in a process of its own."""
