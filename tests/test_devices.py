"""A device that is described in one file reaches the screen and both proofs."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from misocp.studies import CountingBounds
from studies import hand_study, lossless_net

from hcopt.allocation.resources import Resources
from hcopt.certification.bounds import Bounds
from hcopt.certification.checkpoint import Checkpoint
from hcopt.certification.families.workers import Threads
from hcopt.certification.misocp import prove_with_misocp
from hcopt.certification.spaces import Spaces
from hcopt.devices import DEVICE_KINDS
from hcopt.errors import InputError
from hcopt.runtime.clock import Clock
from hcopt.screening import find_plan
from hcopt.states import CompiledStudy

EXAMPLE = Path(__file__).parents[1] / "docs" / "examples" / "curtailment.py"
SUN = [0.0, 1.0, 0.9, 0.1]
# The line carries 1 MW. A plant of c MW loses (c - 1) + (0.9 c - 1) of its 2 c, which may be a tenth.
BEST_MW = 2 / 1.7


@pytest.fixture(autouse=True)
def curtailment():
    runpy.run_path(EXAMPLE)
    yield
    DEVICE_KINDS.pop()


@pytest.fixture
def system():
    return CompiledStudy(hand_study(lossless_net([(0, 1, 1.0)]), SUN, {1: 5.0}))


def test_the_screen_curtails_what_the_line_cannot_carry(system):
    found = find_plan(system, Clock(), None, threads=1).operation
    assert found.total_mw == pytest.approx(BEST_MW, rel=3e-4)
    assert found.entries["curtailed_mw"][:, 0] == pytest.approx((BEST_MW * np.array(SUN) - 1).clip(0), abs=1e-3)


def test_the_misocp_bounds_the_energy_over_the_day(system):
    bounds = CountingBounds(find_plan(system, Clock(), None, threads=1).operation, gap=0.002)
    prove_with_misocp(system, bounds, "highs")
    assert BEST_MW <= bounds.bound_mw <= 1.003 * BEST_MW


def test_the_families_bound_each_period_by_its_room(system):
    # By itself the sunniest period may lose the day's whole allowance: c - 0.2 c <= 1.
    bounds = Bounds(find_plan(system, Clock(), None, threads=1).operation, 0.07, Clock(), lambda *_: None)
    Spaces(Resources(system), np.array([1]), Threads(1), Checkpoint()).bound(0, bounds, bounds.clock)
    assert 1 / 0.8 <= bounds.bound_mw <= 1.07 * BEST_MW * 1.001


def test_a_site_that_a_device_leaves_without_a_cap_is_refused():
    with pytest.raises(InputError, match="nothing limits bus 1"):
        Resources(CompiledStudy(hand_study(lossless_net([(0, 1, 1.0)]), SUN, [1])))
