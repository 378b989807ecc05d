"""A first study for a network."""

import os
from pathlib import Path

from hcopt.api.inputs import StudySource
from hcopt.errors import refusal
from hcopt.readers import starter_study
from hcopt.readers.feeders.starter import feeder_starter
from hcopt.readers.feeders.study import is_feeder
from hcopt.runtime.files import require_writable, write_atomically
from hcopt.study import Study
from hcopt.study.feeder_study import FeederStudy
from hcopt.study.outages import find_outages

_FEW_TIES = 10  # all their sets together are not too many


def init(network: StudySource, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a commented study with the defaults filled in, and with switch sections where the network has switches.

    Args:
        network: A network's or an OpenDSS feeder's path, `pandapower:NAME`, `simbench:CODE`, or a net, which is
            saved beside the study.
        path: Ends in .toml.
        overwrite: Replace that file if it exists.
    """
    if Path(path).suffix.lower() != ".toml":
        raise refusal(str(path), "", "a study's name must end in .toml")
    require_writable(path)
    if Path(path).exists() and not overwrite:
        raise refusal(str(path), "", "exists already; name another file, or ask to overwrite it")
    if is_feeder(network):
        write_atomically(path, feeder_starter(network, path, _require_restorable))
    else:
        write_atomically(path, starter_study(network, path, _require_plannable))


def _require_restorable(study: FeederStudy) -> None:
    """Raises `InputError` for a switch section that has too many restorations."""
    if sum(map(study.network.is_tie, study.network.branches)) > _FEW_TIES:
        from hcopt.states.phases.compiled import CompiledFeeder  # most feeders need no kernel here

        switching = CompiledFeeder(study).switching
        for outage in switching.outages_in(switching.built):
            switching.restorations(switching.built, outage)


def _require_plannable(study: Study) -> None:
    """Raises `InputError` for a switch section that is beyond the search."""
    if any(section.buses for section in find_outages(study).values()):
        from hcopt.states import CompiledStudy  # most networks need no kernel here

        CompiledStudy(study)
