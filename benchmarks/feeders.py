"""OpenDSS feeders, by path: our power flow and map against OpenDSS itself.

    PYTHONPATH=tests/phases python -m benchmarks.feeders flow|map|regulating MASTER.dss... [--sample N]

`flow` compares voltages and losses as built, after sampled faults, and after each of their restorations.
`map` times the map of every bus against bisection with OpenDSS on sampled primary buses, and compares them.
`regulating` gives sampled buses their capacity under OpenDSS's own regulators.

OpenDSS runs each file as it stands, with no guard. Give it a copy that you trust.
"""

import argparse
import resource
import time
from pathlib import Path

import numpy as np
from bare_engine import BareEngine
from tabulate import tabulate

import hcopt
from hcopt.states.phases.check import Checker
from hcopt.states.phases.compiled import NO_PLANTS, CompiledFeeder
from hcopt.states.phases.outages import NORMAL, FeederState

LOAD = 0.3
NOON = np.array([0])
BISECTION_ACCURACY, BISECTION_CEILING_MW = 0.005, 20.0


def study_of(master: Path, controls: str, faults: str) -> hcopt.FeederStudy:
    periods = [{"time": "12:00", "load": LOAD, "pv": 1.0}]
    keys = {"controls": controls, "profiles": {"periods": periods}, "faults": {"branches": faults}}
    return hcopt.load_study(master, keys | {"switching": {"branches": "lines"}})


def flow(master: Path, sample: int) -> dict[str, object]:
    system, engine = CompiledFeeder(study_of(master, "frozen", "lines")), BareEngine(master).settle(LOAD)
    switching, built, branches = system.switching, system.switching.built, system.study.network.branches
    options = {outage: switching.restorations(built, outage) for outage in switching.outages_in(built)[1:]}
    order = np.random.default_rng(0).permutation(list(options)).tolist()
    kinds = ([outage for outage in order if (options[outage] == [()]) == is_cut][:sample] for is_cut in (True, False))
    states = [FeederState(built, outage, ties) for kind in kinds for outage in kind for ties in options[outage]]
    worst_pu = worst_percent = 0.0
    names = np.array(system.flow.metering.voltage_names)
    for state in (FeederState(built), *states):
        solution = system.solve(state, NOON, NO_PLANTS)[0].solution
        moved = (*state.ties, *switching.outage(state.outage).branches)
        for position in moved:
            engine.switch(branches[position].name, closed=position in state.ties)
        engine.solve_fed(names[is_fed := ~np.isnan(ours_pu := solution.readings[0, : len(names)] / 10)])
        worst_pu = max(worst_pu, abs(ours_pu[is_fed] - engine.vm_pu(names[is_fed])).max())
        live = [each.name for each in branches if solution.circuit.is_fed[system.flow.wiring.row[each.nodes.max()]]]
        if (theirs_kw := engine.losses_kw(live)) > 0.01:
            worst_percent = max(worst_percent, 100 * abs(1000 * system.flow.losses_mw(solution) / theirs_kw - 1))
        for position in moved:
            engine.switch(branches[position].name, closed=position not in state.ties)
    restored = sum(bool(state.ties) for state in states)
    return {
        "as filed, kW": f"{hcopt.inspect(master).losses_kw:.4f}",
        "faults": len(states) - restored,
        "restorations": restored,
        "voltage, p.u.": f"{worst_pu:.1e}",
        "losses, %": f"{worst_percent:.1e}",
    }


def primary_buses(study: hcopt.FeederStudy) -> list[str]:
    """Those between 1 and 40 kV, or all where there are none but the source's."""
    feeder = study.network
    fed = [bus for at, bus in enumerate(feeder.buses) if bus.is_fed and at not in feeder.source_buses]
    return [bus.name for bus in [bus for bus in fed if 1 < bus.base_kv * 3**0.5 < 40] or fed]


class Trials:
    """One new plant in OpenDSS, read in bulk so that the comparison is fair to it."""

    def __init__(self, master: Path, study: hcopt.FeederStudy) -> None:
        self.engine, self.study = BareEngine(master).settle(LOAD), study
        self.engine.do("set tolerance=1e-6 maxiterations=100")
        self.engine.do("batchedit capcontrol..* enabled=no")
        self.names = CompiledFeeder(study).flow.metering.voltage_names
        self.read = self.engine.bulk_reader(self.names)

    def place(self, bus: str) -> None:
        """It is the only one, and the nodes keep their order."""
        engine, feeder = self.engine, self.study.network
        for name in engine.plants:
            engine.do(f"disable {name}")
        engine.add_plant(bus, in_delta=not feeder.buses[feeder.bus_position[bus]].is_grounded)
        del engine.plants[:-1]
        engine.feed(0.0).dss.Solution.Solve()

    def readings(self, mw: float) -> np.ndarray | None:
        """Violations of the upper and the lower voltage, and of each loading."""
        self.engine.feed(mw).dss.Solution.Solve()
        if not self.engine.dss.Solution.Converged():
            self.engine.do("init")
            return None
        vm_pu, along, against = self.read()
        return np.concatenate([10 * (vm_pu - 1.05), 10 * (0.95 - vm_pu), along - 1, against - 1])


def tolerated(as_built: np.ndarray) -> np.ndarray:
    return np.where(as_built > 1e-8, as_built + 0.01, 1e-5)


def capacity_map(master: Path, sample: int) -> dict[str, object]:
    started_s = time.perf_counter()
    study = study_of(master, "frozen", "none")
    read_s, found = time.perf_counter() - started_s, hcopt.capacity_map(study, threads=1).capacity_mw
    ours_s, peak_gb = time.perf_counter() - started_s, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    primary, trials, worst, theirs_s = primary_buses(study), Trials(master, study), 0.0, 0.0
    beyond = 0.0
    sampled = np.random.default_rng(0).permutation(primary)[:sample].tolist()
    for bus in sampled:
        trials.place(bus)
        allowed, low, high = tolerated(trials.readings(0.0)), 0.0, BISECTION_CEILING_MW
        beyond = max(beyond, (trials.readings(found[bus]) - allowed).max())
        for accuracy in (BISECTION_ACCURACY, 1e-4):  # only the first is timed
            started_s = time.perf_counter()
            while high - low > accuracy * high:
                readings = trials.readings(middle := (low + high) / 2)
                low, high = (middle, high) if readings is not None and (readings <= allowed).all() else (low, middle)
            theirs_s += (time.perf_counter() - started_s) * (accuracy == BISECTION_ACCURACY)
        worst = max(worst, abs(min(found[bus], BISECTION_CEILING_MW) / low - 1))
    per_bus_s = theirs_s / len(sampled)
    return {
        "primary buses": len(primary),
        "all buses": len(found),
        "reading, s": f"{read_s:.1f}",
        "map, s": f"{ours_s - read_s:.2f}",
        "bisection a bus, ms": f"{1000 * per_bus_s:.1f}",
        "times as fast, a bus": f"{per_bus_s * len(found) / (ours_s - read_s):.0f}",
        "all ours against their primary": f"{per_bus_s * len(primary) / ours_s:.0f}",
        "worst, %": f"{100 * worst:.3f}",
        "beyond a limit, p.u.": f"{beyond / 10:.1e}",
        "GB": f"{peak_gb:.2f}",
    }


def regulating(master: Path, sample: int) -> dict[str, object]:
    """The plant comes on in four steps, from where the regulators rest as built."""
    study = study_of(master, "regulating", "none")
    found, trials = hcopt.capacity_map(study).capacity_mw, Trials(master, study)
    checker, engine = Checker(system := CompiledFeeder(study)), trials.engine
    in_force, voltages = checker.in_force(NORMAL, 0), system.flow.metering.span["voltage"]
    taps, beyond, beyond_own = [each.TapNumber() for each in engine.dss.RegControls], [], []
    for bus in np.random.default_rng(0).permutation(primary_buses(study))[:sample].tolist():
        engine.do("set controlmode=off")
        for regulator, tap in zip(engine.dss.RegControls, taps, strict=True):
            regulator.TapNumber(tap)
        trials.place(bus)
        allowed = tolerated(trials.readings(0.0))
        engine.do("set controlmode=static")
        readings = [trials.readings(share * found[bus]) for share in (0.25, 0.5, 0.75, 1.0)][-1]
        beyond_own.append((readings - allowed).max())
        by_rule = np.append(in_force.upper[voltages] - 10.5, 9.5 - in_force.lower[voltages])
        allowed[: len(by_rule)] = np.maximum(by_rule, allowed[: len(by_rule)])
        beyond.append((readings - allowed).max())
    return {
        "buses": len(beyond),
        "hold": int((np.array(beyond) <= 1e-4).sum()),
        "worst, p.u.": f"{max(*beyond, 0) / 10:.5f}",
        "hold if only OpenDSS's own violations are tolerated": int((np.array(beyond_own) <= 1e-4).sum()),
    }


def main() -> None:
    measures = {"flow": flow, "map": capacity_map, "regulating": regulating}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("measure", choices=measures)
    parser.add_argument("masters", nargs="+", type=Path)
    parser.add_argument("--sample", type=int, default=20, help="buses, or faults of each kind")
    arguments = parser.parse_args()
    hcopt.capacity_map(study_of(arguments.masters[0], "regulating", "none"))  # loads the kernels
    measure = measures[arguments.measure]
    rows = [{"feeder": master.name, **measure(master, arguments.sample)} for master in arguments.masters]
    print(tabulate(rows, "keys", "github", disable_numparse=True))


if __name__ == "__main__":
    main()
