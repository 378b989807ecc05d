"""The map, the hourly map and the sample of a feeder, against bisection with OpenDSS."""

import csv
import json

import numpy as np
import pytest
from bare_engine import BareEngine, bisect
from unbalanced import TWO_LATERALS, random_feeder

import hcopt
from hcopt.cli import main
from hcopt.screening.phases import survey

NO_FAULTS = {"controls": "frozen", "faults": {"branches": "none"}}


class Site:
    """Plants in OpenDSS at a load of 0.3, on a feeder whose buses all have a ground."""

    def __init__(self, path, *sites, load=0.3, switched=()):
        self.engine = engine = BareEngine(path).settle(load)
        for name, closed in switched:
            engine.switch(name, closed)
        for site in sites:
            engine.add_plant(site)
        engine.feed(*[0] * len(sites)).solve()
        self.nodes = [name for name, voltage in engine.voltages_pu().items() if abs(voltage) > 0.5]
        self.before_pu = engine.vm_pu(self.nodes)

    def state(self, *mw):
        assert self.engine.feed(*mw).solve()
        return self.engine.vm_pu(self.nodes), max(self.engine.loadings().values())

    def holds(self, *mw, vm_max_pu=1.05):
        vm_pu, loading = self.state(*mw)
        return vm_pu.max() <= vm_max_pu and loading <= 1


def test_the_map_is_what_bisection_finds(master):
    found = hcopt.capacity_map(hcopt.load_study(path := master(TWO_LATERALS), NO_FAULTS))
    assert {row.limit.partition(" at ")[0] for row in found.buses} == {
        "high voltage",
        "loading",
        "none: the bus is a source",
    }
    for row in found.buses:
        if row.bus != "grid":
            assert row.capacity_mw == pytest.approx(bisect(Site(path, row.bus).holds, 12), rel=5e-4)


def test_the_map_takes_the_worst_fault_with_its_restoration(master):
    path, faults = master(TWO_LATERALS), ["line a1", "line b1", "line spur"]
    study = hcopt.load_study(path, {"faults": {"branches": faults, "vm_max_pu": 1.04, "vm_min_pu": 0.5}})
    rows = {row.bus: row for row in hcopt.capacity_map(study).buses}
    for bus in ("a2", "b3"):
        by_fault = {None: bisect(Site(path, bus).holds, 12)}
        for fault in faults:
            site = Site(path, bus, switched=[(fault, False), ("line tie", fault != "line spur")])
            by_fault[fault] = bisect(lambda mw, site=site: site.holds(mw, vm_max_pu=1.04), 12)
        assert rows[bus].fault == min(by_fault, key=by_fault.get) is not None
        assert rows[bus].capacity_mw == pytest.approx(min(by_fault.values()), rel=5e-4)


def test_the_voltage_change_ends_a_capacity(master):
    study = hcopt.load_study(path := master(TWO_LATERALS), NO_FAULTS | {"limits": {"voltage_change_percent": 1}})
    row, site = next(row for row in hcopt.capacity_map(study).buses if row.bus == "a4"), Site(path, "a4")
    assert row.limit.startswith("voltage change at bus a4")
    assert row.capacity_mw == pytest.approx(
        bisect(lambda mw: abs(site.state(mw)[0] - site.before_pu).max() <= 0.01, 4), rel=1e-3
    )


def test_unbalance_ends_a_single_phase_plant(master):
    study = hcopt.load_study(path := master(TWO_LATERALS), NO_FAULTS | {"limits": {"voltage_unbalance_percent": 0.6}})
    row, site = next(row for row in hcopt.capacity_map(study).buses if row.bus == "114"), Site(path, "114")

    def holds(mw):
        site.state(mw)
        site.engine.dss.Circuit.SetActiveBus(row.limit.split()[-1])
        _, positive, negative = site.engine.dss.Bus.SeqVoltages()
        return negative <= 0.006 * positive

    assert row.limit.startswith("voltage unbalance at bus a")
    assert row.capacity_mw == pytest.approx(bisect(holds, 2), rel=1e-3)


def test_the_cap_on_export_ends_a_capacity(master):
    study = hcopt.load_study(path := master(TWO_LATERALS), NO_FAULTS | {"limits": {"max_export_mw": 0.5}})
    site = Site(path, "b1")
    expected_mw = bisect(lambda mw: site.holds(mw) and site.engine.dss.Circuit.TotalPower()[0] <= 500, 4)
    assert hcopt.capacity_map(study).capacity_mw["b1"] == pytest.approx(expected_mw, rel=5e-4)


def test_volt_var_is_that_of_an_inverter_control(master):
    curve = [[0.98, 0.0], [1.01, 0.0], [1.05, -0.3]]
    study = hcopt.load_study(path := master(TWO_LATERALS), NO_FAULTS | {"pv": {"volt_var": curve}})
    mw, engine = hcopt.capacity_map(study).capacity_mw["114"], BareEngine(path).settle(0.3)
    rating = f"pmpp={1000 * mw} kva={2000 * mw} kvarmax={1000 * mw} kvarmaxabs={1000 * mw}"
    engine.do(f"new pvsystem.p bus1=114.2 phases=1 kv={12.47 / 3**0.5} {rating}")
    engine.do("new xycurve.c npts=5 xarray=[0.5 0.98 1.01 1.05 1.5] yarray=[0 0 0 -0.3 -0.3]")
    close = "varchangetolerance=1e-6 voltagechangetolerance=1e-7 deltaq_factor=0.1"
    engine.do(f"new invcontrol.c mode=voltvar vvc_curve1=c refreactivepower=varmax {close}")
    engine.do("set controlmode=static")
    assert engine.solve()
    vm_pu = abs(np.array([*engine.voltages_pu().values()]))
    assert max(
        10 * (vm_pu.max() - 1.05), 10 * (0.95 - vm_pu.min()), max(engine.loadings().values()) - 1
    ) == pytest.approx(0, abs=5e-4)
    assert mw > 1.2 * hcopt.capacity_map(hcopt.load_study(path, NO_FAULTS)).capacity_mw["114"]


@pytest.mark.parametrize("seed", range(3))
def test_a_regulated_capacity_holds_under_the_regulators_of_opendss(master, seed):
    path, limits = (
        master(random_feeder(300 + seed, is_smooth=True)),
        {"vm_min_pu": 0.9, "existing_violations": "refuse"},
    )
    periods = [{"time": "12:00", "load": 0.3, "pv": 1}]
    study = hcopt.load_study(path, {"faults": {"branches": "none"}, "limits": limits, "profiles": {"periods": periods}})
    found = hcopt.capacity_map(study).capacity_mw
    for bus in (f"n{number}" for number in range(2, 14, 2)):
        engine = BareEngine(path).settle(0.3)
        engine.add_plant(bus)
        engine.do("batchedit capcontrol..* enabled=no")
        engine.do("set controlmode=static")
        assert engine.feed(found[bus]).solve()
        primary = [abs(voltage) for name, voltage in engine.voltages_pu().items() if "x" not in name]
        assert min(primary) >= 0.9 - 1e-5 and max(primary) <= 1.05 + 1e-5
        assert max(engine.loadings().values()) <= 1.001


@pytest.mark.parametrize("controls", ["frozen", "regulating"])
def test_the_shortlist_of_faults_gives_the_map_that_all_of_them_do(master, monkeypatch, controls):
    keys = {"controls": controls, "faults": {"vm_max_pu": 1.05}}
    study = hcopt.load_study(master(random_feeder(7, buses=60, is_smooth=True)), keys)
    whole = hcopt.capacity_map(study)
    monkeypatch.setattr(survey, "MOST_ROWS_SOLVED", 0)
    shortlisted = hcopt.capacity_map(study)
    assert "first-order estimate" in shortlisted.cautions[-1] and "first-order" not in "".join(whole.cautions)
    assert sum(row.fault is not None for row in whole.buses) > 20
    assert shortlisted.capacity_mw == pytest.approx(whole.capacity_mw, rel=1e-3)


def test_each_criterion_apart_in_each_hour(master, tmp_path):
    periods = [{"time": "00:00", "load": 0.9, "pv": 0}, {"time": "12:00", "load": 0.3, "pv": 0.5}]
    path = master(TWO_LATERALS + "SetBusXY bus=a4 x=10.5 y=59.9")
    found = hcopt.hourly_map(
        hcopt.load_study(path, {"profiles": {"periods": periods}, "faults": {"branches": ["line a1"]}})
    )
    by_criterion = dict(zip(found.criteria, found.by_criterion_mw[found.buses.index("a4")].T, strict=True))
    for hour, load in enumerate((0.9, 0.3)):
        site, restored = (
            Site(path, "a4", load=load, switched=own) for own in ([], [("line a1", False), ("line tie", True)])
        )
        for criterion, holds in {
            "high voltage": lambda mw, site=site: site.state(mw)[0].max() <= 1.05,
            "loading": lambda mw, site=site: site.state(mw)[1] <= 1,
            "loading after a fault": lambda mw, site=restored: site.state(mw)[1] <= 1,
        }.items():
            assert by_criterion[criterion][hour] == pytest.approx(bisect(holds, 8), rel=1e-3)
    found.save(tmp_path / "hours.geojson")
    features = json.loads((tmp_path / "hours.geojson").read_text())["features"]
    assert [each["geometry"]["coordinates"] for each in features if each["geometry"]] == [[10.5, 59.9]]


def test_a_year_gives_576_hours(master, tmp_path):
    hours = np.arange(8760)
    load = np.round(0.5 + 0.2 * np.sin(hours / 500) + 0.1 * (hours % 24 > 16), 1)
    shape = (
        f"New LoadShape.year npts=8760 interval=1 mult=[{' '.join(map(str, load))}]\nBatchEdit Load..* yearly=year\n"
    )
    sun = "New LoadShape.sun npts=24 interval=1 mult=[" + "0 " * 9 + "1 " * 6 + "0 " * 9 + "]\n"
    master(f"{TWO_LATERALS}{shape}{sun}New PVSystem.roof bus1=b1 kv=12.47 pmpp=50 kva=50 daily=sun")
    (tmp_path / "year.toml").write_text(
        'network = "master.dss"\n[profiles]\nfrom_network = true\n[faults]\nbranches = "none"'
    )
    assert main(["map", str(tmp_path / "year.toml"), "--hourly", "--out", str(tmp_path / "hours.csv")]) == 0
    with (tmp_path / "hours.csv").open() as file:
        assert sum(row["bus"] == "a4" for row in csv.DictReader(file)) == 576


def test_each_draw_is_as_large_as_opendss_allows(master):
    sites = {"a4": 5.0, "114.2": 0.4, "b3": 1.0}
    study = hcopt.load_study(path := master(TWO_LATERALS), NO_FAULTS | {"pv": {"sites": sites}})
    found, site = hcopt.sample(study, draws=12), Site(path, *sites)
    assert found.pv_mw[:5] == hcopt.sample(study, draws=5, threads=1).pv_mw
    assert any(draw["b3"] == 1.0 for draw in found.pv_mw) and any(draw["b3"] < 1.0 for draw in found.pv_mw)
    for draw, period in zip(found.pv_mw, found.periods, strict=True):
        mw = np.array([*draw.values()])
        assert site.holds(*mw * (1 - 1e-6))
        assert period is None or not site.holds(*np.minimum(mw * 1.001, [*sites.values()]))


def test_strict_limits_that_fail_with_no_new_pv_are_named(master):
    study = hcopt.load_study(master(TWO_LATERALS), {"limits": {"vm_min_pu": 0.99, "existing_violations": "refuse"}})
    for command in (hcopt.capacity_map, hcopt.sample, hcopt.screen):
        with pytest.raises(hcopt.NoPlanError, match=r"period \d, at .*low voltage at bus \w+\.\d"):
            command(study)


def test_a_capacity_holds_on_either_side_of_a_jump_at_the_limit(master):
    """Above 1.05 p.u. this load draws less, which keeps it there. OpenDSS finds that solution coming from above."""
    path = master(TWO_LATERALS + f"New Load.cvr bus1=114.2 phases=1 kv={12.47 / 3**0.5} kw=100 pf=.8 model=4 cvrvars=3")
    mw, site = hcopt.capacity_map(hcopt.load_study(path, NO_FAULTS)).capacity_mw["114"], Site(path, "114")
    sizes_mw = mw * np.arange(0.95, 1.1, 0.001)
    from_below_mw = next(each for each in sizes_mw if not site.holds(each))
    from_above_mw = next(each for each in sizes_mw[::-1] if site.holds(each))
    assert mw == pytest.approx(from_above_mw, rel=2e-3) and from_below_mw > 1.005 * mw
