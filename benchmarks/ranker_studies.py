"""The studies on which the methods are measured. No model is trained, tuned or chosen on their networks.

The list was fixed before the model was made. A study counts in the means if switching gains over 3 % on it.
"""

import zlib
from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks import studies
from benchmarks.studies import matpower_case
from hcopt import Study, load_study
from hcopt.readers import read_network

SEED = 2026

_DRAWN = {
    "oberrhein": "pandapower:mv_oberrhein",
    "kraftringen": "case533mt_hi",
    "case533mt_lo": "case533mt_lo",
    **{f"simbench-{area}": f"simbench:1-MV-{area}--0-sw" for area in ("rural", "semiurb", "urban", "comm")},
    **{case: case for case in ("case70da", "case118zh", "case136ma")},
}


def drawn_study(name: str, source: str) -> Study:
    """Static switching and faults on every line, with existing violations tolerated."""
    rng, network = np.random.default_rng([SEED, zlib.crc32(name.encode())]), read_network(source := _path(source))
    demand_mw, nodes = network.injections.demand_mva.real, network.injections.node
    loaded = np.setdiff1d(nodes[demand_mw > 0], [each.node for each in network.sources])
    chosen = rng.choice(loaded, int(np.clip(len(loaded) // 8, 6, 24)), replace=False)
    caps_mw = 4 * demand_mw.clip(0).sum() / len(chosen) * rng.uniform(0.5, 1.5, len(chosen))
    sunny = {"time": "12:00", "load": rng.uniform(0.2, 0.4), "pv": rng.uniform(0.8, 1.0)}
    peak = {"time": "18:00", "load": rng.uniform(0.5, 0.9), "pv": 0.0}
    settings = {
        "pv": {"sites": {network.node_buses[node][0]: float(cap) for node, cap in zip(chosen, caps_mw, strict=True)}},
        "profiles": {"periods": [sunny, peak]},
        "limits": {"vm_min_pu": 0.95, "vm_max_pu": rng.uniform(1.05, 1.06), "existing_violations": "tolerate"},
        "faults": {"branches": "lines", "vm_min_pu": 0.9, "vm_max_pu": rng.uniform(1.06, 1.1)},
    }
    return load_study(source, settings)


def with_defaults(source: str) -> Study:
    """As `hcopt screen NETWORK` has it: a site at every load bus."""
    return load_study(_path(source))


def _path(source: str) -> str:
    return source if ":" in source else matpower_case(source)


HELD_OUT: dict[str, Callable[[], Study]] = {
    "oberrhein": studies.oberrhein,
    "kraftringen": studies.kraftringen,
    **{case: partial(studies.with_drawn_sites, case) for case in ("case70da", "case118zh", "case136ma")},
    **{f"{name}-drawn": partial(drawn_study, name, source) for name, source in _DRAWN.items()},
    **{f"{name}-every-bus": partial(with_defaults, _DRAWN[name]) for name in ("oberrhein", "case136ma")},
}
