"""How near its time limit each method of `certify` ends on large studies, and with how much memory.

    python -m benchmarks.proof_limits [--time-limit S] [STUDY...]

Without studies it takes 5,000 buses, and a year of hours. Each run has a process of its own.
"""

import argparse
import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from typing import get_args

import hcopt
from benchmarks.growth import CASES
from hcopt.certification.methods import Method

_LARGE = "5,000 buses, 30 sites", "a year of hours", "a year with flexibility"


def measure(name: str, method: Method, limit_s: float) -> str:
    study = CASES[name][0](*CASES[name][1]) if name in CASES else hcopt.load_study(name)
    hcopt.certify("example:ieee33-noon-fixed", method=method, time_limit_s=2)  # compiles or loads the kernels
    began_s = time.perf_counter()
    plan = hcopt.certify(study, method=method, time_limit_s=limit_s)
    seconds, memory_mb = time.perf_counter() - began_s, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return f"| {name} | {method} | {plan.total_mw:.3f} | {plan.upper_bound_mw:.3f} | {seconds:.1f} | {memory_mb:.0f} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("studies", nargs="*", default=_LARGE, help="files, or names of cases in growth.py")
    parser.add_argument("--time-limit", type=float, default=30, metavar="S")
    options = parser.parse_args()
    print("| study | method | plan, MW | bound, MW | s | peak MB |\n|---|---|---|---|---|---|")
    for name in options.studies:
        for method in get_args(Method):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                print(process.submit(measure, name, method, options.time_limit).result(), flush=True)


if __name__ == "__main__":
    main()
