"""The radial AC power flow."""

from hcopt.flow.grid import OPEN, Grid, NamedGrid, wire

__all__ = ["OPEN", "Grid", "NamedGrid", "wire"]
