"""What a user waits for: a whole command, and each kind of work on one thread and on two."""

import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial

from growth import feeders

import hcopt

EXAMPLE = "example:ieee33-noon"


def seconds(call: Callable[[], object]) -> float:
    began_s = time.perf_counter()
    call()
    return time.perf_counter() - began_s


def time_commands() -> None:
    print("| command | median s of five |\n|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for words in (["--help"], ["screen", EXAMPLE, "--out", "plan.json"]):
            run = partial(subprocess.run, [sys.executable, "-m", "hcopt", *words], cwd=folder, capture_output=True)
            run().check_returncode()  # compiles the kernels
            print(f"| hcopt {' '.join(words)} | {statistics.median(seconds(run) for _ in range(5)):.2f} |", flush=True)


def time_threads() -> None:
    large = feeders(500, 30)
    # These compile or load the kernels.
    hcopt.capacity_map(large), hcopt.screen(large, max_evaluations=5), hcopt.certify(EXAMPLE, gap=0.05)
    work: dict[str, Callable[..., object]] = {
        "certify the example to 0.1 %": partial(hcopt.certify, EXAMPLE, gap=0.001),
        "map 500 buses": partial(hcopt.capacity_map, large),
        "map 5,000 buses": partial(hcopt.capacity_map, feeders(5000, 30)),
        "screen 500 buses, 600 evaluations": partial(hcopt.screen, large, max_evaluations=600),
    }
    print("\n| work | one thread, s | two, s | ratio |\n|---|---|---|---|")
    for name, call in work.items():
        one_s, two_s = (seconds(partial(call, threads=threads)) for threads in (1, 2))
        print(f"| {name} | {one_s:.2f} | {two_s:.2f} | {one_s / two_s:.2f} |", flush=True)


if __name__ == "__main__":
    time_commands()
    time_threads()
