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

EVALUATIONS = 200


def feeders(buses: int, sites: int) -> hcopt.Study:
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
    return hcopt.load_study(
        net, {"pv": {"sites": dict.fromkeys(rng.choice(own.ravel(), sites, replace=False).tolist(), 5.0)}}
    )


def hours(days: int, example: str, max_curtailment: float = 0.0) -> hcopt.Study:
    """The 33-bus feeder with every fault, and made-up weather."""
    rng, times = np.random.default_rng(0), pd.date_range("2023-01-01", periods=24 * days, freq="h")
    season = np.cos(2 * np.pi * (times.dayofyear.to_numpy() - 172) / 365)
    sun = np.maximum(np.cos(2 * np.pi * (times.hour.to_numpy() - 12) / 24) + 0.3 * season - 0.1, 0) / 1.2
    load = (0.27 - 0.03 * season + 0.06 * np.cos(2 * np.pi * (times.hour.to_numpy() - 17) / 24)) * rng.uniform(
        0.95, 1.05, len(times)
    )
    profiles = pd.DataFrame({"time": times, "load": load, "pv": sun * np.repeat(rng.uniform(0.3, 1, days), 24)})
    settings = {"profiles": {"file": profiles}, "pv": {"max_curtailment": max_curtailment}}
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
    run("example:ieee33-noon")  # compiles or loads the kernels
    began_s, began_cpu_s = time.perf_counter(), time.process_time()
    result = run(study, threads=threads)
    seconds, cpu_s = time.perf_counter() - began_s, time.process_time() - began_cpu_s
    memory_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    capacity = f"{result.total_mw:.3f}" if isinstance(result, hcopt.Plan) else ""
    return f"| {name} | {capacity} | {seconds:.1f} | {cpu_s:.1f} | {memory_mb:.0f} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="run only the cases whose name has one of these")
    parser.add_argument("--threads", type=int)
    parser.add_argument("--map", action="store_true", help="time the map in place of the screen")
    arguments = parser.parse_args()
    print("| case | MW | s | CPU s | peak MB |\n|---|---|---|---|---|")
    for name in CASES:
        if not arguments.words or any(word in name for word in arguments.words):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                print(process.submit(measure, name, arguments.threads, arguments.map).result(), flush=True)


if __name__ == "__main__":
    main()
