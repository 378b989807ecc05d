"""The studies and plans that the public functions accept."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from hcopt.errors import InputError, InputProblem, refusal
from hcopt.readers import read_study
from hcopt.readers.document import change_paths
from hcopt.readers.networks.loading import is_net
from hcopt.readers.origin import Origin
from hcopt.study import Plan, Study
from hcopt.study.feeder_study import AnyStudy, FeederStudy

StudySource = Any
"""A study, a study's or a network's path, `pandapower:NAME`, `simbench:CODE`, `example:NAME`, or a pandapower net."""

PlanSource = Plan | Mapping[str, Any] | str | os.PathLike[str]
"""A plan, the path of its file, or that file's content."""


def load_study(source: StudySource, settings: Mapping[str, Any] | None = None) -> AnyStudy:
    """Read and check a study. One that is read already is taken too. Raises `InputError` with everything that is wrong.

    Args:
        source: A study's or network's path, `example:NAME`, `pandapower:NAME`, `simbench:CODE`, or a pandapower net.
        settings: Has the study file's shape, and overrides it key by key. Its tables may be DataFrames.
    """
    return source if isinstance(source, AnyStudy) and settings is None else read_study(source, settings)


def load_balanced(source: StudySource, why_not_three_phase: str) -> Study:
    """For what is not built for a three-phase study, which is refused with that sentence."""
    if isinstance(study := load_study(source), FeederStudy):
        raise refusal(study.name, "network", f"is a three-phase feeder. {why_not_three_phase}")
    return study


def input_files(study: AnyStudy) -> list[str]:
    """The network's and the tables' files, which the study names."""
    files = list(study.network.script.files) if isinstance(study, FeederStudy) else []

    def note(path: str) -> str:
        files.append(path)
        return path

    if isinstance(study.origin, Origin):
        change_paths(study.origin.keys, note)
    return files


def named_studies(studies: Iterable[StudySource] | Mapping[str, StudySource]) -> dict[str, StudySource]:
    """A mapping gives the names; else each has its file's. Every name can be that of a file."""
    if isinstance(studies, str | os.PathLike | AnyStudy) or is_net(studies):
        studies = [studies]
    pairs = studies.items() if isinstance(studies, Mapping) else [(_own_name(source), source) for source in studies]
    named = [(re.sub(r'[\x00-\x1f/\\:*?"<>|]', "_", str(name)), source) for name, source in pairs]
    if shared := [name for name, count in Counter(name.casefold() for name, _ in named).items() if count > 1]:
        raise InputError(
            InputProblem("", name, "several studies have this name, so their results could not be told apart")
            for name in shared
        )
    return dict(named)


def _own_name(source: StudySource) -> str:
    if isinstance(source, str | os.PathLike):
        named = re.fullmatch(r"(?:example|pandapower|simbench):(.+)", os.fspath(source))
        return named[1] if named else Path(source).stem
    return getattr(source, "name", None) or "network"
