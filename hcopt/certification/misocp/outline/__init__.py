"""A coarser and much smaller relaxation, for networks with too many topologies for the whole model."""

from hcopt.certification.misocp.outline.bound import outline_bound

__all__ = ["outline_bound"]
