"""Our three-phase power flow against OpenDSS, on generated feeders."""

import itertools
import os

import numpy as np
import pytest
from bare_engine import BareEngine
from unbalanced import BASES, CODES, SUBSTATION, TWO_LATERALS, random_feeder

import hcopt
from hcopt.states.phases.compiled import CompiledFeeder
from hcopt.states.phases.outages import FeederState

SEEDS = range(int(os.environ.get("HCOPT_FEEDER_SEEDS", 12)))
NOON = np.array([0])


def compiled(path, load=0.7, generation=0.8, sites=("n4", "n5"), **settings):
    periods = [{"time": "12:00", "load": load, "pv": 1.0, "generation": generation}]
    keys = {"controls": "frozen", "profiles": {"periods": periods}, "pv": {"sites": list(sites)}}
    return CompiledFeeder(hcopt.load_study(path, keys | settings))


def assert_same_state(system, solution, engine, point=0):
    metering, readings = system.flow.metering, solution.readings[point]
    ours_pu = readings[metering.span["voltage"]] / 10
    is_fed = ~np.isnan(ours_pu)
    assert solution.is_solved.all()
    assert ours_pu[is_fed] == pytest.approx(engine.vm_pu(np.array(metering.voltage_names)[is_fed]), abs=1e-6)
    theirs, branch = engine.loadings(), metering.element[metering.span["loading"]]
    for position in np.flatnonzero(solution.circuit.closed):
        ours = abs(readings[metering.span["loading"]][branch == position]).max()
        if ours:  # else it is in an island, where OpenDSS has no solution to give
            assert ours == pytest.approx(theirs[system.study.network.branches[position].name], abs=2e-5)


@pytest.mark.parametrize("seed", SEEDS)
def test_every_fault_and_restoration_matches_opendss(master, seed):
    """Every other feeder also loses each transformer, and with one of a bank a single phase."""
    path, plant_mw = master(random_feeder(seed, is_smooth=seed % 2)), np.array([0.6, 0.4])
    system = compiled(path, faults={"branches": "all" if seed % 2 else "lines"}, switching={"branches": "lines"})
    feeder, switching = system.study.network, system.switching
    for outage in switching.outages_in(switching.built):
        for ties in switching.restorations(switching.built, outage):
            (solved,) = system.solve(FeederState(switching.built, outage, ties), NOON, plant_mw)
            engine, is_fed = BareEngine(path).settle(0.7, 0.8), solved.solution.circuit.is_fed[system.flow.wiring.row]
            for position in (*ties, *switching.outage(outage).branches):
                engine.switch(feeder.branches[position].name, closed=position in ties)
            engine.trip_plants_at({name for name, fed in zip(feeder.node_names, is_fed, strict=False) if not fed})
            legs = [
                (node, mw / 3)
                for site, mw in zip(system.places, plant_mw, strict=True)
                for node, _ in feeder.connection(site)
            ]
            for node, _ in legs:
                engine.add_plant(feeder.node_names[node])
            assert engine.feed(*(mw * is_fed[node] for node, mw in legs)).solve() or not is_fed.all()
            assert_same_state(system, solved.solution, engine)


@pytest.mark.parametrize("seed", SEEDS)
def test_inspect_gives_the_losses_and_voltages_of_the_file(master, seed):
    engine = BareEngine(path := master(random_feeder(100 + seed)))
    assert engine.solve()
    found = hcopt.inspect(path)
    vm_pu = engine.vm_pu(compiled(path).flow.metering.voltage_names)
    assert found.losses_kw == pytest.approx(engine.losses_kw(), rel=1e-4)
    assert (found.vm_min_pu, found.vm_max_pu) == pytest.approx((vm_pu.min(), vm_pu.max()), abs=1e-6)


@pytest.mark.parametrize("seed", SEEDS[:6])
def test_each_tap_holds_the_edge_of_its_band(master, seed):
    """OpenDSS, given our taps, has our voltages, and its controls read their set points there."""
    system = compiled(path := master(random_feeder(200 + seed)), controls="regulating")
    feeder = system.study.network
    solution = system.solve(FeederState(system.switching.built), NOON, np.array([1.0, 0.7]))[0].solution
    engine = BareEngine(path).settle(0.7, 0.8)
    for site in system.places:
        engine.add_plant(site)
    for point, edge in enumerate((1, -1)):
        for regulator, tap in zip(feeder.regulators, solution.taps[point].tolist(), strict=True):
            engine.do(f"edit {feeder.branches[regulator.branch].name.replace(' ', '.')} wdg=2 tap={tap!r}")
        assert engine.feed(1.0, 0.7).solve()
        assert_same_state(system, solution, engine, point)
        for control in engine.dss.RegControls:
            engine.do(f"? regcontrol.{control.Name()}.ptphase")
            phase, element = int(engine.dss.Text.Result()) - 1, engine.dss.CktElement
            engine.dss.Circuit.SetActiveElement(f"transformer.{control.Transformer()}")
            volts, amps = (
                np.array(own).view(complex).reshape(2, -1)[1, phase] for own in (element.Voltages(), element.Currents())
            )
            sensed = abs(volts / 60 + complex(control.ForwardR(), control.ForwardX()) * amps / 200)
            assert sensed == pytest.approx(control.ForwardVreg() + edge, abs=1e-3)


# Under half its voltage OpenDSS scales the fixed Q of models 6 and 7 after all, which hcopt does not follow.
@pytest.mark.parametrize(
    ("model", "rated_kv"), [*itertools.product(range(1, 9), [6.2, 7.2, 8.3, 11.0]), (1, 16.0), (5, 16.0), (8, 16.0)]
)
def test_each_load_model_in_each_band_of_voltage(master, model, rated_kv):
    load = f"New Load.x bus1=a4.3 phases=1 kv={rated_kv} kw=300 kvar=120 model={model} cvrwatts=0.7 cvrvars=2.6"
    engine = BareEngine(path := master(f"{TWO_LATERALS}\n{load} zipv=[.2 .3 .5 .4 .5 .1 .7]")).settle(0.7)
    system = compiled(path, sites=["a4"])
    assert_same_state(system, system.solve(FeederState(system.switching.built), NOON, np.zeros(1))[0].solution, engine)


ODD_ONES = {
    "a neutral wire, grounded at each end": """
        New LineCode.four nphases=4 units=km rmatrix=[.3|.05 .3|.05 .05 .3|.05 .05 .05 .5]
        ~ xmatrix=[.3|.2 .3|.2 .2 .3|.2 .2 .2 .3] cmatrix=[0|0 0|0 0 0|0 0 0 0]
        New Transformer.lv buses=[n4 lv.1.2.3.4] conns=[delta wye] kvs=[12.47 .48] kvas=[500 500] xhl=4
        New Reactor.earth phases=1 bus1=lv.4 bus2=lv.0 r=0.5 x=0
        New Line.lv phases=4 bus1=lv.1.2.3.4 bus2=far.1.2.3.4 linecode=four length=0.2 units=km
        New Reactor.rod phases=1 bus1=far.4 bus2=far.0 r=10 x=0
        New Load.house bus1=far.1.4 phases=1 kv=.277 kw=40""",
    "an open-wye, open-delta bank": """
        New Transformer.one phases=1 buses=[n4.1 lv.1.2] kvs=[7.2 .48] kvas=[100 100] xhl=2
        New Transformer.two phases=1 buses=[n4.2 lv.2.3] kvs=[7.2 .48] kvas=[100 100] xhl=2
        New Load.motor bus1=lv conn=delta kv=.48 kw=80""",
    "three windings at three buses": """
        New Transformer.star windings=3 buses=[n4 lv far] conns=[wye wye delta] kvs=[12.47 .48 .208] kvas=[500 300 200]
        New Load.one bus1=lv.1 phases=1 kv=.277 kw=50
        New Load.two bus1=far.1.2 phases=1 conn=delta kv=.208 kw=30""",
    "a loop, and a second source": """
        New Line.loop bus1=n5 bus2=head linecode=three length=4 units=km
        New Vsource.other bus1=far basekv=12.47 pu=1.0 angle=-1 mvasc3=100 mvasc1=90
        New Line.far bus1=far bus2=n4 linecode=three length=5 units=km""",
    "a series reactor and capacitor, and a floating bank": """
        New Reactor.series bus1=n4 bus2=far r=0.1 x=1
        New Capacitor.series bus1=far bus2=lv kv=12.47 cuf=4000
        New Load.far bus1=lv kv=12.47 kw=400
        New Capacitor.star bus1=n5 bus2=n5.4.4.4 kv=12.47 kvar=[150 150] numsteps=2
        New CapControl.star capacitor=star element=Line.n5 type=voltage ptratio=60 on=100 off=110""",
    "one conductor open": """
        New Line.half bus1=n4 bus2=far linecode=three
        New Load.far bus1=far kv=12.47 kw=90
        Open Line.half 1 2""",
    "a regulator that senses a far bus": """
        New Transformer.r phases=1 buses=[n4.1 r.1] kvs=[7.2 7.2] kvas=[900 900] xhl=.1
        New Line.r phases=1 bus1=r.1 bus2=far.1 linecode=one length=3 units=km
        New Load.far bus1=far.1 phases=1 kv=7.2 kw=400
        New RegControl.r transformer=r winding=2 bus=far.1 vreg=123 band=2 ptratio=60 vlimit=125""",
}


@pytest.mark.parametrize("kind", ODD_ONES)
def test_unusual_elements_match_opendss(master, kind):
    lines = "New Line.n4 bus1=head bus2=n4 linecode=three\nNew Line.n5 bus1=n4 bus2=n5 linecode=three\n"
    loads = "New Load.n5 bus1=n5.2 phases=1 kv=7.2 kw=600\n"
    path = master(f"{SUBSTATION}{CODES}{lines}{loads}{ODD_ONES[kind]}\n{BASES}")
    system, engine = compiled(path), BareEngine(path).settle(0.7)
    for site in system.places:
        engine.add_plant(site)
    assert engine.feed(0.5, 0.8).solve()
    (solved,) = system.solve(FeederState(system.switching.built), NOON, np.array([0.5, 0.8]))
    theirs = engine.vm_pu(system.flow.metering.voltage_names)
    assert solved.readings[0, 0, : len(theirs)] / 10 == pytest.approx(theirs, abs=1e-6)


def test_sensitivities_are_the_slopes_that_opendss_shows(master):
    system = compiled(path := master(random_feeder(3)))
    (solved,) = system.solve(FeederState(system.switching.built), NOON, np.array([0.5, 0.3]))
    engine, names = BareEngine(path).settle(0.7, 0.8), system.flow.metering.voltage_names
    for site in system.places:
        engine.add_plant(site)
    for slopes, step in zip(system.flow.sensitivities(solved.solution, 0), 0.001 * np.eye(2), strict=True):
        below, above = (engine.feed(*([0.5, 0.3] + sign * step)).solve() * engine.vm_pu(names) for sign in (-1, 1))
        assert slopes[: len(names)] / 10 == pytest.approx((above - below) / 0.002, abs=2e-5)


@pytest.mark.parametrize("actual", ["no", "yes"])
def test_periods_from_the_shapes_are_those_of_opendss(master, actual):
    shapes = f"""
        New LoadShape.homes npts=4 interval=6 mult=[.4 .7 1.2 .9] qmult=[.2 .3 .9 .5]
        New LoadShape.works npts=2 interval=12 mult=[{"300 600" if actual == "yes" else ".5 1"}] useactual={actual}
        New LoadShape.sun npts=4 interval=6 mult=[0 .9 .6 0]
        Edit Load.a1 daily=homes
        Edit Load.b3 yearly=works
        New PVSystem.roof bus1=b1 kv=12.47 pmpp=400 kva=400 daily=sun
    """
    study = hcopt.load_study(path := master(TWO_LATERALS + shapes), {"profiles": {"from_network": True}})
    assert study.horizon.labels == ("00:00", "06:00", "12:00", "18:00")
    assert study.horizon.pv.tolist() == [0, 0.9, 0.6, 0]
    system, engine = CompiledFeeder(study), BareEngine(path)
    (solved,) = system.solve(FeederState(system.switching.built), np.arange(4), np.zeros(0))
    engine.do("set mode=yearly stepsize=6h number=1")
    for period in range(4):
        assert engine.solve()
        assert_same_state(system, solved.solution, engine, period)


def test_a_load_that_swings_at_its_jump_is_no_collapse(master):
    """Just under `vminpu` it gives more vars, which lift it above, where it gives fewer."""
    path = master(TWO_LATERALS + "New Load.x bus1=a4.2 phases=1 kv=7.696 kw=1 kvar=-100 model=3 status=fixed")
    system, engine = compiled(path, sites=["a4"]), BareEngine(path)
    engine.do("set loadmult=0.7")
    assert not engine.solve()
    (solved,) = system.solve(FeederState(system.switching.built), NOON, np.zeros(1))
    names = system.flow.metering.voltage_names
    assert solved.is_solved[0] and solved.readings[0, 0, : len(names)] / 10 == pytest.approx(
        engine.vm_pu(names), abs=2e-3
    )
