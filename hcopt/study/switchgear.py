"""Where a network's switches are, bus by bus."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Switch:
    name: str  # "switch 5"
    branch: str  # the branch at whose end it is; a bus coupler's is its own name
    buses: tuple[int, ...]  # that end, or a coupler's two buses
    closed: bool  # as built
    label: str = field(default="", repr=False)  # its name in the file

    def __str__(self) -> str:
        return f"{self.label} ({self.name})" if self.label else self.name


@dataclass(frozen=True)
class Switchgear:
    switches: tuple[Switch, ...]
    branch_buses: tuple[tuple[int, ...], ...]  # by branch, in the order of `BUS_COLUMNS`
    source_buses: frozenset[int]
    occupied_buses: frozenset[int]  # with a source, a shunt or an injection

    def closing(self, tie: str) -> tuple[Switch, ...]:
        """The switches that close an open branch: those that are open in the file, or else all that it has."""
        own = tuple(switch for switch in self.switches if switch.branch == tie)
        return tuple(switch for switch in own if not switch.closed) or own
