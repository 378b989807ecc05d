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

from regulated import RULES, features_with_transformers
from soundness import Audit, chained_study
from switchgear import sectioned_study
from test_own_limits import draw_limits

import hcopt


def drawn_study(seed: int) -> tuple[str, hcopt.Study]:
    """Each kind in turn, and every other one with no utility rule."""
    kinds = "sections", "taps", "volt-var", "all", "own limits", "curtailment", "sections and volt-var"
    match kind := "no rule" if seed % 2 else kinds[seed // 2 % len(kinds)]:
        case "sections":
            return kind, sectioned_study(seed, periods=1 + seed // 14 % 2)
        case "sections and volt-var":
            return kind, sectioned_study(seed, pv={"power_factor": 1.0, "volt_var": "ieee1547-b"})
        case "taps" | "volt-var" | "all":
            return kind, chained_study(seed, features_with_transformers(seed), add_rules=RULES[kind])
        case "own limits":
            return kind, chained_study(seed, add_rules=draw_limits)
        case "curtailment":
            return kind, chained_study(seed, add_rules=lambda _, study, __: study["pv"].update(max_curtailment=0.2))
    return kind, chained_study(seed)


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
            kind, study = drawn_study(seed)
            compared.update(Audit(study, seed).check_all(), networks=1, **{f"networks with {kind}": 1})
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
