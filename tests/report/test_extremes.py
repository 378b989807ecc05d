"""The charts' extremes after faults are pandapower's, though most feeders are left unsolved."""

import numpy as np
import pandapower as pp
import pytest
from feeders import feeder

import hcopt
from hcopt.report.assessment import assess
from hcopt.report.extremes import fault_extremes


@pytest.mark.parametrize("faults", [["line 0"], ["line 2"], ["line 0", "line 1", "line 2"]])
def test_the_worst_fault_is_found_whether_it_raises_or_lowers_an_extreme(faults):
    net = feeder((0, 1, 0.2 + 0.1j, 9), (0, 2, 0.1 + 0.1j, 9), (0, 3, 0.3 + 0.1j, 9), loads={1: 0.3, 2: 0.1, 3: 0.05})
    study = hcopt.load_study(net, {"pv": {"sites": {3: 0.5}}, "faults": {"branches": faults, "pv_share": 0.5}})
    plan = hcopt.screen(study, max_evaluations=1, threads=1)
    found = fault_extremes(assess(study, plan), np.arange(2))
    for period in range(2):
        nets = [hcopt.apply_plan(study, plan, period, fault) for fault in faults]
        for each in nets:
            pp.runpp(each, numba=False)
        assert found[:, period] == pytest.approx(
            [
                max(each.res_bus.vm_pu.max() for each in nets),
                min(each.res_bus.vm_pu.min() for each in nets),
                max(each.res_line.loading_percent.max() for each in nets),
            ]
        )
