"""Kernels are compiled apart, kept, and removed after an upgrade."""

import os
import subprocess
import sys

import pytest

import hcopt
from hcopt.kernels import cache

PROGRAM = """
import sys
import numpy as np
from hcopt.kernels.jit import inlined, kernel

@inlined
def twice(value):
    return 2 * value

@kernel
def summed(values):
    if len(values) == 0:
        raise ValueError("nothing to sum")
    total = 0.0
    for value in values:
        total += max(twice(value), 0.0)
    return total

@kernel
def mean(values):
    return summed(values) / len(values)

sys.executable = sys.argv[1]
try:
    mean(np.zeros(0))
except ValueError as error:
    print(mean(np.array([1.0, -5.0, 2.0])), summed(np.ones(2)), error, sum(mean.for_python.stats.cache_hits.values()))
"""


@pytest.mark.parametrize("executable", [sys.executable, "qgis", "python-that-is-missing"])
def test_kernels_that_call_one_another_run_fresh_and_from_the_cache(executable, tmp_path):
    (program := tmp_path / "program.py").write_text(PROGRAM)
    settings = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "kernels")}
    for hits in (0, 1):
        run = subprocess.run([sys.executable, program, executable], env=settings, capture_output=True, text=True)
        assert run.stdout == f"2.0 4.0 nothing to sum {hits}\n", run.stderr


def test_an_upgrade_removes_the_kernels_of_older_versions_alone(tmp_path):
    kept, removed = {"networks", "kernels-99.0.0", "notes"}, {"kernels-0.0.9", "0123456789abcdef"}
    for name in kept | removed:
        (tmp_path / "hcopt" / name / "inner").mkdir(parents=True)
    cache.cache_folder(str(tmp_path))
    assert {each.name for each in (tmp_path / "hcopt").iterdir()} == kept | {f"kernels-{hcopt.__version__}"}
