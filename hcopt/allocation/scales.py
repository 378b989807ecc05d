"""The size of plant that each site's place in the network suggests, whatever its cap."""

import numpy as np

from hcopt.flow.strength import strongest_paths_pu
from hcopt.numerics.arrays import Bools, Floats
from hcopt.states import CompiledStudy

_STEP_PU = 0.1  # of voltage, in size or in angle: about as far as a tangent of the power flow can be trusted


def site_scales_mw(system: CompiledStudy, closed: Bools) -> Floats:
    """The capacity that would move a site's voltage by a tenth, on its strongest path over the `closed` edges."""
    path_pu = strongest_paths_pu(system.grid, closed)[system.site_nodes]
    with np.errstate(divide="ignore"):
        return _STEP_PU / (path_pu * max(system.study.horizon.pv.max(), 0.0))
