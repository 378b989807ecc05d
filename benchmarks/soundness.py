"""The tests' checks of the proof by families, on fresh random networks, for as long as you like.

    PYTHONPATH=tests:tests/certification python -m benchmarks.soundness [--minutes M] [--count N] [--first-seed S]

It exits with 1 if a seed fails, or nothing was compared. `--first-seed S --count 1` repeats a seed.
"""

import argparse
import itertools
import secrets
import sys
import time
from collections import Counter

from soundness import Audit, chained_study
from switchgear import sectioned_study


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--minutes", type=float, default=10.0, help="stop after this long (default: 10)")
    parser.add_argument("--count", type=int, help="stop after this many networks")
    parser.add_argument("--first-seed", type=int, default=secrets.randbelow(2**31), help="default: a fresh one")
    options = parser.parse_args()
    ends_s, failed = time.monotonic() + 60 * options.minutes, []
    compared: Counter[str] = Counter()
    print(f"first seed: {options.first_seed}", flush=True)
    for seed in itertools.islice(itertools.count(options.first_seed), options.count):
        try:
            study = chained_study(seed) if seed % 3 else sectioned_study(seed // 3, periods=1 + seed % 2)
            compared.update(Audit(study, seed).check_all(), networks=1)
        except AssertionError as error:
            failed.append(seed)
            print(f"seed {seed} fails: {error}", flush=True)
        if time.monotonic() > ends_s:
            break
    for name, count in sorted(compared.items()):
        print(f"{name}: {count:,}")
    print(f"failing seeds: {failed or 'none'}")
    return int(bool(failed) or not compared["rows"])


if __name__ == "__main__":
    sys.exit(main())
