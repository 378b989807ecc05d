"""Bounding many topologies at once."""
