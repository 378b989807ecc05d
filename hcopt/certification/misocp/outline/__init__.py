"""A coarser and much smaller relaxation, for networks with too many topologies for the whole model."""
