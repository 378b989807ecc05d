"""What the two training commands share: their options, and the files that they end with."""

import argparse
import json
import time
from pathlib import Path
from typing import Any

from hcopt.ranker.model_file import write_model
from hcopt.ranker.network import Weights
from hcopt.runtime.files import write_atomically


def read_options(
    argv: list[str] | None, module: str, about: str | None, name: str, studies: int, epochs: int, validation_every: int
) -> argparse.Namespace:
    """With these defaults. `command` is the line that repeats the run."""
    parser = argparse.ArgumentParser(prog=f"python -m {module}", description=about)
    parser.add_argument("--out", type=Path, default=Path(f"models/{name}.safetensors"), help="with a .json beside it")
    parser.add_argument("--work", type=Path, default=Path("build/training"), help="keeps each finished step")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--studies", type=int, default=studies, help=f"to train on; one validates for {validation_every}"
    )
    parser.add_argument("--epochs", type=int, default=epochs)
    options = parser.parse_args(argv)
    if options.studies < validation_every or options.epochs < 1 or options.seed < 0:
        parser.error(f"--studies must be at least {validation_every}, --epochs at least 1, and --seed at least 0")
    options.command = f"{parser.prog} --seed {options.seed} --studies {options.studies} --epochs {options.epochs}"
    return options


def write_report(options: argparse.Namespace, weights: Weights, figures: dict[str, Any]) -> None:
    """The model, and beside it how it was made and how it does."""
    about = {"format": 1, "command": options.command, "weights": sum(values.size for values in weights.values())}
    report = json.dumps(about | figures, indent=1)
    write_model(options.out, weights, options.command)
    write_atomically(options.out.with_suffix(".json"), report + "\n")
    print(report, f"This run took {time.process_time():.0f} s of CPU time.", sep="\n")
