"""The studies on which rankers are measured. Their sites and limits follow from a seed and the network's name."""

import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.studies import matpower_case
from hcopt import Study, examples, load_study
from hcopt.readers import read_network
from training.studies import make_study

SEED = 2026
SUITES = ("test", "proven", "validation")

_TEST_NETWORKS = {
    "oberrhein": "pandapower:mv_oberrhein",
    "kraftringen": "case533mt_hi",
    "simbench-rural": "simbench:1-MV-rural--0-sw",
    "simbench-semiurb": "simbench:1-MV-semiurb--0-sw",
    "case70da": "case70da",
    "case118zh": "case118zh",
    "case136ma": "case136ma",
}
_VALIDATION_NUMBERS = range(1000, 1030)  # the training run validates on lower ones


def studies(suite: str) -> Iterator[tuple[str, Study]]:
    if suite == "test":
        for name, source in _TEST_NETWORKS.items():
            yield f"{name}-drawn", drawn_study(name, source if ":" in source else matpower_case(source))
    elif suite == "proven":
        for name in ("ieee33-noon", "ieee33-noon-nofault"):
            yield name, load_study(f"example:{name}")
        yield "ieee33-drawn", drawn_study("ieee33-drawn", str(Path(examples.__file__).with_name("ieee33.json")))
    else:
        for number in _VALIDATION_NUMBERS:
            study = make_study("validation", number)
            if study.network.node_count <= 200:  # one large study would take as long as all the others
                yield study.name, study


def drawn_study(name: str, source: str) -> Study:
    """Static switching and faults on every line, with existing violations tolerated."""
    rng, network = np.random.default_rng([SEED, zlib.crc32(name.encode())]), read_network(source)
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
