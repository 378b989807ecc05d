"""How the time and memory of `screen` grow with buses, sites, periods and vehicles.

Each case runs in a process of its own.
"""

import argparse
import multiprocessing
import resource
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandapower as pp
import pandas as pd

import hcopt
from hcopt.screening.as_built import operation_as_built
from hcopt.states import CompiledStudy, check

EVALUATIONS = 200


def feeders(buses: int, sites: int, days: int = 0) -> hcopt.Study:
    """Substations of five 20 kV feeders with 50 buses each. A tie joins each feeder's end to the next one's middle."""
    rng, net = np.random.default_rng(0), pp.create_empty_network()
    count = buses // 50
    stations = pp.create_buses(net, -(-count // 5), 20.0)
    for station in stations:
        pp.create_ext_grid(net, station)
    own = np.reshape(pp.create_buses(net, 50 * count, 20.0), (count, 50))
    above = np.column_stack([stations[np.arange(count) // 5], own[:, :-1]])
    ends = np.append(above, own[:, -1]), np.append(own, np.roll(own[:, 25], -1))
    length_km, closed = rng.uniform(0.1, 0.5, len(ends[0])), np.arange(len(ends[0])) < own.size
    pp.create_lines_from_parameters(net, *ends, length_km, 0.2, 0.12, 250.0, 0.3, in_service=closed)
    pp.create_loads(net, own.ravel(), rng.uniform(0.02, 0.1, own.size), q_mvar=0.015)
    settings = {"pv": {"sites": dict.fromkeys(rng.choice(own.ravel(), sites, replace=False).tolist(), 5.0)}}
    return hcopt.load_study(net, settings | ({"profiles": {"file": weather(days)}} if days else {}))


def weather(days: int) -> pd.DataFrame:
    """Made-up hours."""
    rng, times = np.random.default_rng(0), pd.date_range("2023-01-01", periods=24 * days, freq="h")
    season, hour = np.cos(2 * np.pi * (times.dayofyear.to_numpy() - 172) / 365), times.hour.to_numpy()
    sun = np.maximum(np.cos(2 * np.pi * (hour - 12) / 24) + 0.3 * season - 0.1, 0) / 1.2
    load = (0.27 - 0.03 * season + 0.06 * np.cos(2 * np.pi * (hour - 17) / 24)) * rng.uniform(0.95, 1.05, len(times))
    return pd.DataFrame({"time": times, "load": load, "pv": sun * np.repeat(rng.uniform(0.3, 1, days), 24)})


def hours(days: int, example: str, max_curtailment: float = 0.0) -> hcopt.Study:
    """The 33-bus feeder with every fault."""
    settings = {"profiles": {"file": weather(days)}, "pv": {"max_curtailment": max_curtailment}}
    return hcopt.load_study(f"example:{example}", settings)


def vehicles(count: int) -> hcopt.Study:
    """The 33-bus day, with the same energy shared among more vehicles."""
    rng = np.random.default_rng(0)
    arrival = pd.Timestamp("2023-01-01") + pd.to_timedelta(15 * rng.integers(0, 96, count), "min")
    departure = arrival + pd.to_timedelta(15 * rng.integers(24, 52, count), "min")
    table = {
        "bus": rng.choice([15, 23, 24, 30], count),
        "arrival": arrival.strftime("%H:%M"),
        "departure": departure.strftime("%H:%M"),
        "energy_kwh": rng.uniform(10, 25, count) * 40 / count,
        "max_kw": 7.0 * 40 / count,
    }
    return hcopt.load_study("example:ieee33-day", {"ev": {"sessions": pd.DataFrame(table)}})


CASES: dict[str, tuple[Callable[..., hcopt.Study], tuple[object, ...]]] = {
    "500 buses, 30 sites": (feeders, (500, 30)),
    "500 buses, 300 sites": (feeders, (500, 300)),
    "5,000 buses, 30 sites": (feeders, (5000, 30)),
    "5,000 buses, 300 sites": (feeders, (5000, 300)),
    "36 days of hours": (hours, (36, "ieee33-noon")),
    "a year of hours": (hours, (365, "ieee33-noon")),
    "a year with flexibility": (hours, (365, "ieee33-day")),
    "a year with 3 % curtailment": (hours, (365, "ieee33-noon", 0.03)),
    "a year with flexibility and 3 % curtailment": (hours, (365, "ieee33-day", 0.03)),
    "40 vehicles": (vehicles, (40,)),
    "2,000 vehicles": (vehicles, (2000,)),
}


def measure(name: str, threads: int | None, maps: bool) -> str:
    make, sizes = CASES[name]
    study = make(*sizes)
    run = hcopt.capacity_map if maps else partial(hcopt.screen, max_evaluations=EVALUATIONS)
    run(feeders(100, 3, days=1))  # compiles or loads the kernels
    began_s, began_cpu_s = time.perf_counter(), time.process_time()
    result = run(study, threads=threads)
    seconds, cpu_s = time.perf_counter() - began_s, time.process_time() - began_cpu_s
    memory_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    capacity = f"{result.total_mw:.3f}" if isinstance(result, hcopt.Plan) else ""
    return f"| {name} | {capacity} | {seconds:.1f} | {cpu_s:.1f} | {memory_mb:.0f} |"


def measure_large_check(threads: int | None) -> str:
    """The N-1 check alone. A plan for this study would list 44 million restorations."""
    system = CompiledStudy(feeders(5000, 30, days=365))
    hcopt.screen(hours(1, "ieee33-noon"), max_evaluations=1), hcopt.screen(feeders(500, 30), max_evaluations=1)
    began_s, began_cpu_s = time.perf_counter(), time.process_time()
    verdict = check(system, operation := operation_as_built(system, np.ones(30)), threads=threads)
    seconds, cpu_s = time.perf_counter() - began_s, time.process_time() - began_cpu_s
    memory_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    name = f"5,000 buses and a year: a plan {'holds' if verdict.holds else 'fails'}"
    return f"| {name} | {operation.total_mw:.3f} | {seconds:.1f} | {cpu_s:.1f} | {memory_mb:.0f} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="run only the cases whose name has one of these")
    parser.add_argument("--threads", type=int)
    parser.add_argument("--map", action="store_true", help="time the map in place of the screen")
    parser.add_argument("--check", action="store_true", help="time only the N-1 check of 5,000 buses over a year")
    arguments = parser.parse_args()
    print("| case | MW | s | CPU s | peak MB |\n|---|---|---|---|---|")
    if arguments.check:
        print(measure_large_check(arguments.threads))
        return
    for name in CASES:
        if not arguments.words or any(word in name for word in arguments.words):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                print(process.submit(measure, name, arguments.threads, arguments.map).result(), flush=True)


if __name__ == "__main__":
    main()
