"""The capacity when nobody chooses the sites: random deployments, each grown until a limit ends it."""

from hcopt.screening.sampling.draws import Drawn, draw_capacities

__all__ = ["Drawn", "draw_capacities"]
