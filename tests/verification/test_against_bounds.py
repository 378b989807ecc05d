"""No plan, however spoiled or improved, is both accepted by `verify` and above the bound of `certify`."""

import importlib
import itertools

import numpy as np
import pandapower as pp
import pytest

import hcopt
from hcopt.verification import Topologies

ODDITIES = ("bypassed line", "dead end", "source at its limit", "coupler", "half-open tie", "no reactance")
EXCHANGES = 3


def odd_net(rng, oddities, rated_at_source):
    """Four or five buses on lines of 1 m to 20 km, most of them unrated."""
    net = pp.create_empty_network(add_stdtypes=False)
    buses = pp.create_buses(net, int(rng.integers(4, 6)), 20.0).tolist()
    pp.create_ext_grid(net, 0, vm_pu=1.05 if "source at its limit" in oddities else rng.uniform(1.0, 1.04))

    def line(start, end, km=None, **options):
        km = km or 10 ** rng.uniform(-3, np.log10(20))
        r_ohm, x_ohm = rng.uniform(0.1, 0.6), rng.uniform(0.1, 0.4) * ("no reactance" not in oddities)
        c_nf = 300.0 * (km > 5 and "source at its limit" not in oddities)
        rating_ka = 1.0 if rated_at_source and start == 0 else rng.choice([0.0, 0.0, 99999.0, 0.3])
        return pp.create_line_from_parameters(net, start, end, km, r_ohm, x_ohm, c_nf, rating_ka, **options)

    for bus in buses[1:]:
        line(int(rng.integers(bus)), bus, 20.0 if rated_at_source and bus == buses[-1] else None)
    joined = {frozenset(ends) for ends in zip(net.line.from_bus, net.line.to_bus, strict=True)}
    apart = [ends for ends in itertools.combinations(buses, 2) if frozenset(ends) not in joined]
    tie, coupler = rng.permutation(apart)[:2].tolist()
    if "half-open tie" in oddities:
        pp.create_switch(net, tie[0], line(*tie, 8.0), "l", closed=False)
    else:
        line(*tie, in_service=False)
    if "coupler" in oddities and 0 not in coupler:
        pp.create_switch(net, *coupler, "b", closed=False)
    if "bypassed line" in oddities:
        pp.create_switch(net, buses[-1], twin := pp.create_bus(net, 20.0), "b")
        line(buses[-1], twin, 15.0)
    if "dead end" in oddities:
        line(buses[-1], pp.create_bus(net, 20.0, in_service=False), 15.0)
    for bus in buses[-1 if rated_at_source else -2 :]:
        p_mw = 0.0 if "source at its limit" in oddities else rng.uniform(0.1, 2.0)
        pp.create_load(net, bus, p_mw, p_mw / 4)
    return net


def odd_study(seed):
    """The first seeds have one oddity each, and ratings at the source, which keep the bound close enough to tell."""
    rng = np.random.default_rng(seed)
    oddities = {ODDITIES[seed]} if seed < len(ODDITIES) else {each for each in ODDITIES if rng.random() < 0.3}
    settings = {
        "profiles": {"periods": [{"time": "12:00", "load": 0.3, "pv": 1.0}]},
        "switching": {"branches": "all"},
        "faults": {"branches": str(rng.choice(["none", "lines"]))},
    }
    return hcopt.load_study(odd_net(rng, oddities, rated_at_source=seed < len(ODDITIES)), settings)


def rival_plans(study, plan, above_mw, rng):
    """Plans of `above_mw` or far more: in the plan's topology, and with one or two switches turned, legal or not."""
    topologies, own = Topologies(study), frozenset(plan.periods[0].open)
    names = sorted(study.switching.branches)
    pairs = rng.permutation(list(itertools.combinations(names, 2))).tolist()
    exchanges = [pair for pair in pairs if not topologies.flaw(own.symmetric_difference(pair))][:EXCHANGES]
    buses = [site.bus for site in study.sites]
    found = np.array([plan.pv_mw[bus] for bus in buses]) + 1e-9
    for turned in [[], *([name] for name in names), *exchanges]:
        opened = own.symmetric_difference(turned)
        if topologies.flaw(opened):
            ties, shares = {}, [found / found.sum()]
        else:
            ties = topologies.restorations(opened)
            shares = [found / found.sum(), *np.eye(len(buses)), *rng.dirichlet(np.ones(len(buses)), 1)]
            shares += [] if turned else [factor * share for factor in (5, 40) for share in shares]
        for share in shares:
            restorations = {fault: str(rng.choice(options)) for fault, options in ties.items() if options}
            period = {"open": sorted(opened), "restorations": restorations}
            yield {"pv_mw": dict(zip(buses, (above_mw * share).tolist(), strict=True)), "periods": [period]}


@pytest.mark.parametrize("seed", range(len(ODDITIES) + 2))
def test_no_accepted_plan_lies_above_the_bound(seed, monkeypatch):
    # A bound is for the limits themselves, and on a line of 1 m the 0.00001 p.u. allowed for rounding is many MW.
    monkeypatch.setattr(importlib.import_module("hcopt.verification.replay"), "ROUNDING", 1e-7)
    study = odd_study(seed)
    plan = hcopt.certify(study, gap=0.005, time_limit_s=8, max_evaluations=20, threads=1)
    assert hcopt.verify(study, plan).holds
    for rival in rival_plans(study, plan, 1.001 * plan.upper_bound_mw + 0.05, np.random.default_rng(seed)):
        assert not hcopt.verify(study, rival).holds, (plan.upper_bound_mw, rival)
