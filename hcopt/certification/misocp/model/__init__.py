"""The Pyomo model: one block for the capacities, and one for each topology, day and state that is asked for."""

from hcopt.certification.misocp.model.blocks import Model

__all__ = ["Model"]
