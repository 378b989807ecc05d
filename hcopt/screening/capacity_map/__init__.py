"""Each bus's capacity by itself: the network as built, at unity power factor."""

from hcopt.screening.capacity_map.survey import BusCapacity, survey

__all__ = ["BusCapacity", "survey"]
