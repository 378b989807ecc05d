"""The elements that a script has defined so far."""

import re
from collections import defaultdict
from dataclasses import dataclass

from hcopt.opendss.syntax import LineError

_BUILT_IN = {
    "loadshape": ("default",),
    "growthshape": ("default",),
    "spectrum": ("default", "defaultload", "defaultgen", "defaultvsource", "linear", "pwm6", "dc6"),
    "tcc_curve": ("a", "d", "tlink", "klink", "uv1547", "ov1547", "mod_inv", "very_inv", "ext_inv", "definite"),
}
_MOST_REPEATS = 3


@dataclass
class Definition:
    place: tuple[str, int]
    enabled: bool = True


class Roster:
    def __init__(self) -> None:
        self.by_class: dict[str, dict[str, Definition]] = defaultdict(dict)

    def has(self, kind: str, name: str) -> bool:
        return name in self.by_class[kind] or name in _BUILT_IN.get(kind, ())

    def places(self) -> dict[str, tuple[str, int]]:
        return {f"{kind}.{name}": one.place for kind, named in self.by_class.items() for name, one in named.items()}

    def matching(self, kind: str, pattern: str) -> list[str]:
        """The names that a BatchEdit picks. Nothing could stop a pattern that backtracks for ever, so it is refused."""
        if re.search(r"\)[*+?{]", pattern) or len(re.findall(r"[*+?{(]", pattern)) > _MOST_REPEATS:
            raise LineError(f"the pattern {pattern} is too intricate for a {kind}; name each element instead")
        try:
            expression = re.compile(pattern, re.IGNORECASE)
        except re.error as error:
            raise LineError(f"{pattern} is not a regular expression: {error}") from None
        return [name for name in self.by_class[kind] if expression.search(name)]
