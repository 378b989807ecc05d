"""How near `screen`, with its defaults, comes to `certify`'s plan on drawn studies of the 33-bus feeder.

python benchmarks/global_screen.py [--studies 20] [--seed 0] [--gap 0.002]
"""

import argparse
import time
from typing import Any

import numpy as np
from tabulate import tabulate

import hcopt


def drawn_settings(rng: np.random.Generator) -> dict[str, Any]:
    """Other sites, caps, limits and load than the examples have, with every fault."""
    buses = rng.choice(np.arange(1, 33), rng.integers(4, 13), replace=False)
    vm_max_pu, loading_percent = float(rng.choice([1.03, 1.05, 1.07])), float(rng.choice([70, 85, 100]))
    return {
        "limits": {"vm_min_pu": 0.93, "vm_max_pu": vm_max_pu, "loading_percent": loading_percent},
        "profiles": {"periods": [{"time": "12:00", "load": round(rng.uniform(0.2, 0.5), 2), "pv": 1.0}]},
        "pv": {"sites": {int(bus): float(rng.choice([1, 2, 3, 5])) for bus in buses}},
        "switching": {"mode": "static", "branches": "lines"},
        "faults": {"branches": "lines", "vm_min_pu": 0.9, "vm_max_pu": vm_max_pu + float(rng.choice([0, 0.03]))},
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--gap", type=float, default=0.002)
    arguments = parser.parse_args()
    net, rows = hcopt.load_study("example:ieee33-noon").network.net, []
    for number in range(arguments.studies):
        study = hcopt.load_study(net, drawn_settings(np.random.default_rng([arguments.seed, number])))
        began_s = time.perf_counter()
        screened_mw = hcopt.screen(study).total_mw
        screen_s, proven = time.perf_counter() - began_s, hcopt.certify(study, gap=arguments.gap, time_limit_s=60)
        rows.append((number, screened_mw, screen_s, proven.total_mw, proven.upper_bound_mw))
    shares = [100 * screened_mw / certified_mw for _, screened_mw, _, certified_mw, _ in rows]
    headers = "study", "screen, MW", "s", "certify, MW", "bound, MW", "screen, %"
    print(tabulate([(*row, share) for row, share in zip(rows, shares, strict=True)], headers, "github", ".4f"))
    print(f"\nThe least is {min(shares):.2f} %.")


if __name__ == "__main__":
    main()
