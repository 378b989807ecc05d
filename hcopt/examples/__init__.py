"""Studies of the 33-bus feeder, which can be named as `example:ieee33-noon` and so on. See README.md for credit."""

from pathlib import Path


def studies() -> dict[str, Path]:
    return {path.stem: path for path in sorted(Path(__file__).parent.glob("*.toml"), key=lambda path: path.stem)}
