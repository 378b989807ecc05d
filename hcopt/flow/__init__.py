"""The radial AC power flow."""

from hcopt.flow.batch import Flows, power_flow
from hcopt.flow.grid import OPEN, Grid, NamedGrid, wire

__all__ = ["OPEN", "Flows", "Grid", "NamedGrid", "power_flow", "wire"]
