"""The commands for the engine, once all of a feeder's lines are known."""

from collections.abc import Iterator
from dataclasses import dataclass

from hcopt.opendss import policy


@dataclass(frozen=True)
class Command:
    """One command for the engine, and the line that it stands for."""

    text: str
    file: str
    line: int


def allocates(commands: list[tuple[Command, str]]) -> bool:
    return any(command.text == "allocateloads" for command, _ in commands)


def finished(commands: list[tuple[Command, str]]) -> Iterator[Command]:
    """Each comes with the class that it is about. Protection is disabled before any solve, and meters at the end."""
    has_meters = allocates(commands)
    armed: dict[str, Command] = {}  # by class, the last command about it
    for command, kind in commands:
        if command.text == "clear":
            armed.clear()
        elif command.text in ("solve", "allocateloads", *policy.SOLVING_COMMANDS):
            yield from (_disabling(each, armed.pop(each)) for each in policy.PROTECTION_CLASSES if each in armed)
        if has_meters or kind not in policy.METER_CLASSES:
            yield command
            if kind in policy.PROTECTION_CLASSES or kind in policy.METER_CLASSES:
                armed[kind] = command
    yield from (_disabling(kind, command) for kind, command in armed.items())


def _disabling(kind: str, command: Command) -> Command:
    """Unlike an edit, this leaves every switch as it is."""
    return Command(f"disable {kind}.*", command.file, command.line)
