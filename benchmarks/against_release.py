"""`screen` beside another checkout's, at equal evaluations; on one thread and on two; and the first after an install.

git worktree add ../released 4c18288
python -m benchmarks.studies
python -m benchmarks.against_release ../released [--evaluations 1000] [--seeds 1]
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.studies import matpower_case

_HERE = Path(__file__).parents[1]
_TIMED = """
import json, sys, time, hcopt
study, (evaluations, threads, seed) = hcopt.load_study(sys.argv[1]), map(int, sys.argv[2:])
hcopt.screen(study, max_evaluations=3)  # compiles or loads the kernels
began_s = time.perf_counter()
plan = hcopt.screen(study, max_evaluations=evaluations, threads=threads, seed=seed)
print(json.dumps([plan.total_mw, time.perf_counter() - began_s]))
"""


def run(checkout: Path, kernels: str, *words: object) -> str:
    settings = os.environ | {"PYTHONPATH": str(checkout), "NUMBA_CACHE_DIR": kernels}
    command = [sys.executable, *map(str, words)]
    return subprocess.run(command, cwd=checkout, env=settings, capture_output=True, text=True, check=True).stdout


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("other", type=Path, help="the other checkout")
    parser.add_argument("--studies", type=Path, default=Path("build/studies"), metavar="DIR")
    parser.add_argument("--evaluations", type=int, default=1000)
    parser.add_argument("--seeds", type=int, default=1)
    arguments = parser.parse_args()
    folder, sides = arguments.studies.resolve(), {"other": arguments.other.resolve(), "this": _HERE}
    studies = folder / "kraftringen.toml", folder / "oberrhein.toml", Path(matpower_case("case136ma"))
    with tempfile.TemporaryDirectory() as kernels:
        for name, checkout in sides.items():
            began_s = time.perf_counter()
            run(checkout, f"{kernels}/{name}", "-m", "hcopt", "screen", "example:ieee33-noon")
            print(f"the first screen, {name}: {time.perf_counter() - began_s:.1f} s", flush=True)
        print("| study | checkout | threads | seed | MW | s |\n|---|---|---|---|---|---|")
        runs = [(study, name, 2) for study in studies for name in sides] + [(studies[0], "this", 1)]
        for study, name, threads in runs:
            for seed in range(arguments.seeds):
                timed = run(sides[name], f"{kernels}/{name}", "-c", _TIMED, study, arguments.evaluations, threads, seed)
                mw, seconds = json.loads(timed)
                print(f"| {study.stem} | {name} | {threads} | {seed} | {mw:.4f} | {seconds:.1f} |", flush=True)


if __name__ == "__main__":
    main()
