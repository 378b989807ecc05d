"""Certificates against a search that shares nothing with ours: every tree and fault of a tiny ring, in pandapower."""

import numpy as np
import pandapower as pp
import pytest
from scipy.optimize import brentq
from studies import assert_holds

import hcopt

BUSES, CAP_MW = 4, 30.0
NORMAL_VM_PU, FAULT_VM_PU = 1.03, 1.08


def ring(seed):
    """Line k joins bus k to the next, and the last is open. Bus 0 is the source."""
    rng, net = np.random.default_rng(seed), pp.create_empty_network(add_stdtypes=False)
    pp.create_buses(net, BUSES, 20.0)
    pp.create_ext_grid(net, 0)
    for bus in range(BUSES):
        km, max_i_ka = rng.uniform(2, 6), rng.uniform(0.2, 0.3)
        pp.create_line_from_parameters(
            net, bus, (bus + 1) % BUSES, km, 0.4, 0.3, 250.0, max_i_ka, in_service=bus < BUSES - 1
        )
    pp.create_loads(net, range(1, BUSES), rng.uniform(0.2, 1.2, BUSES - 1), 0.1)
    return net


def most_mw(net, open_line, vm_max_pu):
    """The PV at which the first limit is reached while one line is out."""

    def violation(p_mw):
        net.sgen["p_mw"] = p_mw
        pp.runpp(net, numba=False, tolerance_mva=1e-10)
        return max(10 * (net.res_bus.vm_pu.max() - vm_max_pu), net.res_line.loading_percent.max() / 100 - 1)

    net.line["in_service"] = net.line.index != open_line
    return brentq(violation, 0.0, CAP_MW, xtol=1e-7)


def brute_force_mw(seed, site, has_faults):
    """By open line. After a fault the open line closes, which leaves the ring open at the fault."""
    net = ring(seed)
    pp.create_sgen(net, site, 0.0)
    normal = [most_mw(net, line, NORMAL_VM_PU) for line in range(BUSES)]
    faulted = [most_mw(net, line, FAULT_VM_PU) if has_faults else np.inf for line in range(BUSES)]
    return [min(normal[line], *np.delete(faulted, line)) for line in range(BUSES)]


@pytest.mark.parametrize(("seed", "site", "has_faults"), [(0, 3, False), (1, 3, True), (2, 3, True)])
@pytest.mark.usefixtures("unscreened")
def test_a_certificate_encloses_the_best_of_all_trees(seed, site, has_faults):
    settings = {
        "limits": {"vm_min_pu": 0.9, "vm_max_pu": NORMAL_VM_PU, "loading_percent": 100},
        "profiles": {"periods": [{"time": "12:00", "load": 1.0, "pv": 1.0}]},
        "pv": {"sites": {site: CAP_MW}},
        "switching": {"mode": "static", "branches": "lines"},
        "faults": {"branches": "lines" if has_faults else "none", "vm_min_pu": 0.85, "vm_max_pu": FAULT_VM_PU},
    }
    study, by_tree = hcopt.load_study(ring(seed), settings), brute_force_mw(seed, site, has_faults)
    plan = hcopt.certify(study, gap=1e-4)
    assert by_tree[-1] < 0.99 * max(by_tree), "the tree as built must not be the best"
    assert plan.total_mw - 1e-6 <= max(by_tree) <= plan.upper_bound_mw <= 1.0002 * plan.total_mw
    assert_holds(study, plan)
