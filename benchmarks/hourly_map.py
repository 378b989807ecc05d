"""The time of the map by hour and criterion, on one thread. Each study is given a made-up year of load."""

import argparse
import time

import numpy as np
import pandas as pd

import hcopt


def made_up_year(hours: int) -> pd.DataFrame:
    """No two hours have the same load, so that none is spared."""
    times, rng = pd.date_range("2023-01-01", periods=hours, freq="h"), np.random.default_rng(0)
    hour, day = times.hour.to_numpy(), times.dayofyear.to_numpy()
    load = 0.45 + 0.1 * np.cos(2 * np.pi * day / 365) + 0.2 * np.sin(np.pi * (hour - 6) / 16).clip(0)
    load *= 1 + 0.1 * rng.standard_normal(366)[day] + 0.02 * rng.standard_normal(hours)
    return pd.DataFrame({"time": times, "load": load, "pv": np.sin(np.pi * (hour - 6) / 12).clip(0)})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=["example:ieee33-noon-fixed"])
    parser.add_argument("--hours", type=int, default=8760, help="of load, from the start of the year")
    arguments = parser.parse_args()
    settings = {
        "profiles": {"file": made_up_year(arguments.hours)},
        "limits": {"existing_violations": "tolerate"},
        "ev": None,
    }
    hcopt.hourly_map("example:ieee33-day", threads=1)  # compiles or loads the kernels
    for name in arguments.studies:
        study, began_s = hcopt.load_study(name, settings), time.process_time()
        buses, hours, criteria = hcopt.hourly_map(study, threads=1).by_criterion_mw.shape
        print(f"{study.name}: {buses} buses, {hours} hours, {criteria} criteria, {time.process_time() - began_s:.1f} s")


if __name__ == "__main__":
    main()
