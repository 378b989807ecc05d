"""Small studies, and the situation that a ranker meets in them as built."""

import runpy
from pathlib import Path

import numpy as np
from feeders import NOON, feeder

import hcopt
from hcopt.allocation.evaluator import Evaluator
from hcopt.allocation.resources import Resources
from hcopt.states import CompiledStudy
from hcopt.trees import exchanges

SHORT = 0.001 + 0.001j  # ohms: too little to lose power or voltage

# By its path, as `training` is not installed with the package.
_weights = runpy.run_path(str(Path(__file__).parents[2] / "training" / "weights.py"))
random_weights, random_switch_weights = _weights["random_weights"], _weights["random_switch_weights"]


def as_built(study):
    """The situation, and its exchanges."""
    system, periods = CompiledStudy(study), np.arange(len(study.horizon))
    evaluator, graph = Evaluator(Resources(system), periods, 0 * periods, np.zeros(1, bool)), system.grid.graph
    return evaluator.situation(evaluator.evaluate(graph.built[None])), exchanges(graph, graph.built)


def move_names(situation, moves):
    wiring = situation.system.wiring
    return [tuple(wiring.branch_name(wiring.edge_branches[edge][0]) for edge in move[:2]) for move in moves]


def ring(sites, loads=None, faults="none", periods=NOON, ohms=SHORT, size=1.0):
    """Feeders 0-1-2-3 of 2 MVA and 0-4-5 of 5 MVA, with the tie 3-5 (line 5). `size` scales every power."""
    ends = [(0, 1, 2), (1, 2, 9), (2, 3, 9), (0, 4, 5), (4, 5, 9), (3, 5, 9, "tie")]
    lines = [(start, end, ohms / size, mva * size, *tie) for start, end, mva, *tie in ends]
    net = feeder(*lines, loads={bus: mw * size for bus, mw in (loads or {}).items()})
    settings = {
        "pv": {"sites": {bus: mw * size for bus, mw in sites.items()}},
        "profiles": {"periods": periods},
        "switching": {"branches": "lines"},
        "faults": {"branches": faults},
    }
    return hcopt.load_study(net, settings)


def assert_resumes(command, studies, folder, *lost):
    """A training command that has lost some of its steps' files makes the same model, and keeps its first step."""
    options = [f"--studies={studies}", "--epochs=2", f"--work={folder}", f"--out={folder / 'model.safetensors'}"]
    command.main(options)
    whole = (folder / "model.safetensors").read_bytes()
    (kept,) = folder.glob("*/training-0-*")
    written_ns = kept.stat().st_mtime_ns
    for pattern in (*lost, "model.safetensors"):
        assert [later.unlink() for later in folder.glob(pattern)]
    command.main(options)
    assert (folder / "model.safetensors").read_bytes() == whole
    assert kept.stat().st_mtime_ns == written_ns
