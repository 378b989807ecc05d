"""Bus coordinates, which the engine need not see."""

import math
from collections.abc import Iterator

from hcopt.opendss.syntax import live_lines, split_words


def point_of(x: str, y: str) -> tuple[float, float] | None:
    try:
        point = float(x), float(y)
    except ValueError:
        return None
    return point if all(map(math.isfinite, point)) else None


def coordinate_rows(text: str) -> Iterator[tuple[int, str, tuple[float, float] | None]]:
    """Each row's line, bus and two numbers, or None if it has no such pair. A heading is passed over."""
    is_heading = True
    for number, line in live_lines(text):
        if line.count(";") >= 2 and not line.lstrip().startswith(("!", "//")):
            line = line.replace(",", ".").replace(";", ",")  # as a spreadsheet with decimal commas saves it
        bus, x, y = [*(word.value for word in split_words(line)), "", "", ""][:3]
        point = point_of(x, y)
        if bus and (point or not is_heading):
            is_heading = False
            yield number, bus.lower(), point
    if is_heading and text.strip():
        yield 1, "", None
