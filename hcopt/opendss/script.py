"""A feeder's files as one checked list of commands. Nothing is run here."""

import os
from dataclasses import dataclass, field
from pathlib import Path

from hcopt.opendss.commands import Command
from hcopt.opendss.translation import Translation

__all__ = ["Command", "Script", "read_script"]


@dataclass(frozen=True)
class Script:
    """All that a master file tells OpenDSS to build, and nothing else."""

    path: str
    commands: tuple[Command, ...] = field(repr=False)
    notes: tuple[str, ...]
    files: tuple[str, ...] = field(repr=False)
    coordinates: dict[str, tuple[float, float]] = field(repr=False)  # by bus, in lower case
    definitions: dict[str, tuple[str, int]] = field(repr=False)
    copies: dict[str, bytes] = field(repr=False)  # of data files whose encoding or path the engine cannot read

    def where(self, element: str) -> tuple[str, int] | None:
        """The file and line that define an element such as "line.sw7"."""
        return self.definitions.get(element.lower())


def read_script(master: Path) -> Script:
    """Read a master file and all that it names. One `InputError` holds everything that is refused."""
    translation = Translation(Path(os.path.abspath(master)))  # noqa: PTH100 (a link's own folder is the feeder's)
    commands = translation.run()
    return Script(
        path=str(master),
        commands=commands,
        notes=translation.notes.sentences(),
        files=tuple(translation.files.read),
        coordinates=translation.coordinates,
        definitions=translation.roster.places(),
        copies=translation.files.copies,
    )
