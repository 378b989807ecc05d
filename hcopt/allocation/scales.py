"""The size of plant that each site's place in the network suggests, whatever its cap."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from hcopt.numerics.arrays import Bools, Floats
from hcopt.states import System

_STEP_PU = 0.1  # of voltage, in size or in angle: about as far as a tangent of the power flow can be trusted
_NO_IMPEDANCE_PU = 1e-12


def site_scales_mw(system: System, closed: Bools) -> Floats:
    """The capacity that would move a site's voltage by a tenth, on its strongest path over the `closed` edges."""
    graph = system.grid.graph
    impedance_pu = np.abs(system.grid.ports["impedance"][: len(closed)]).max(axis=1) + _NO_IMPEDANCE_PU
    strongest_first = np.flatnonzero(closed)[np.argsort(impedance_pu[closed])]
    ends, first = np.unique(np.sort(graph.ends[strongest_first]), axis=0, return_index=True)
    links = sparse.csr_array(
        (impedance_pu[strongest_first[first]], ends.T.astype(np.int32)), shape=(graph.node_count,) * 2
    )
    path_pu = dijkstra(links, directed=False, indices=0)[system.site_nodes]
    with np.errstate(divide="ignore"):
        return _STEP_PU / (path_pu * max(system.study.horizon.pv.max(), 0.0))
