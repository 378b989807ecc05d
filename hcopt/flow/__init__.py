"""The radial AC power flow."""

from hcopt.flow.batch import Flows, power_flow
from hcopt.flow.grid import OPEN, Grid, Wiring, wire

__all__ = ["OPEN", "Flows", "Grid", "Wiring", "power_flow", "wire"]
