"""Where each column stands: as the study says, as a known export has it, or by its heading or its cells."""

from collections.abc import Sequence
from typing import NamedTuple

from hcopt.readers.findings import Findings, listing, quoted, suggestion
from hcopt.readers.settings import TableKeys
from hcopt.readers.tables.cells import Cells, Naming, Score, is_number
from hcopt.readers.tables.columns import Match, Rank, TableLayout, squeezed, stated_unit
from hcopt.readers.tables.stamps import is_date, is_time

SAMPLE_ROWS = 50


class Place(NamedTuple):
    position: int
    match: Match


def check_column_keys(layout: TableLayout, keys: TableKeys, file: str) -> None:
    findings, names = Findings(file), [column.name for column in layout.columns]
    for key in ("columns", "units"):
        for name, value in getattr(keys, key).items():
            where, found = f"{layout.section}.{key}.{name}", layout.match(name)
            if not found:
                findings.refuse(where, f"no such column{suggestion(name, names) or f'; there are {listing(names)}'}")
            elif key == "units" and squeezed(value) not in found.column.units:
                findings.refuse(
                    where, f"{quoted(value)} is not among its units: {listing(found.column.units, 12) or 'none'}"
                )
    if len({own if isinstance(own, int) else squeezed(own) for own in keys.columns.values()}) < len(keys.columns):
        findings.refuse(f"{layout.section}.columns", "gives one heading to two columns")
    findings.raise_problems()


def header_score(layout: TableLayout, keys: TableKeys) -> Score:
    """A value that the study names as a heading counts too. Beside a time, a word such as kWh is no heading."""
    named = {squeezed(heading): name for name, heading in keys.columns.items() if isinstance(heading, str)}

    def score(row: Sequence[str]) -> Naming:
        words = [cell for cell in row[:2000] if cell.strip("0123456789+-., ") or cell.strip() in keys.columns.values()]
        firm = {named[word] for word in map(squeezed, words) if word in named} | set(layout.export_of(words))
        matches = [found for cell in words if squeezed(cell) not in named and (found := layout.match(cell))]
        firm |= {found.column.name for found in matches if found.rank < Rank.LOOSE}
        loose = set() if any(map(is_time, row[:20])) else {found.column.name for found in matches}
        return Naming(len(firm | loose) if firm or len(loose) > 1 else 0, len(firm))  # one loose word may be a title's

    return score


def find_columns(cells: Cells, layout: TableLayout, keys: TableKeys, findings: Findings) -> dict[str, Place]:
    export = layout.export_of(cells.header)
    places = _named_places(cells, layout, keys, findings)
    for name, (position, unit) in export.items():
        if name in places and places[name].position == position:
            places[name] = Place(position, places[name].match._replace(unit=unit))
        elif name not in places and all(position != place.position for place in places.values()):
            places[name] = Place(position, Match(layout.column(name), unit, Rank.EXPORT))
    taken = {place.position for place in places.values()}
    candidates: dict[str, list[Place]] = {}
    for position, heading in enumerate(cells.header):
        if position not in taken and (found := layout.match(heading)) and found.column.name not in places:
            candidates.setdefault(found.column.name, []).append(Place(position, found))
    for name, options in candidates.items():
        best = [option for option in options if _merit(option) == min(map(_merit, options))]
        if len(best) == 1:
            places[name] = best[0]
        elif best[0].match.rank < Rank.LOOSE:
            _refuse_several(name, [cells.header[option.position] for option in best], findings)
            places[name] = best[0]
    return dict(sorted((places | _evident_places(cells, layout, places)).items(), key=lambda item: item[1].position))


def _merit(place: Place) -> tuple[Rank, bool]:
    found = place.match
    return found.rank, found.rank == Rank.LOOSE and found.unit not in found.column.units


def _refuse_several(name: str, headings: list[str], findings: Findings) -> None:
    message = f"the columns {listing(map(quoted, headings))} could each be it; keep one, or choose it under `columns`"
    findings.refuse(name, f"{message}, by its heading or its position")


def _named_places(cells: Cells, layout: TableLayout, keys: TableKeys, findings: Findings) -> dict[str, Place]:
    """In a file with no header, a value of the first row names its column."""
    labels = cells.header if cells.has_header else cells.body[0, :-1].tolist()
    places: dict[str, Place] = {}
    for key, heading in keys.columns.items():
        if isinstance(heading, int):
            positions = [heading - 1] * (heading <= len(labels))
        else:
            positions = [position for position, label in enumerate(labels) if squeezed(label) == squeezed(heading)]
        if not positions:
            findings.refuse(key, f"there is no column {quoted(heading)}; {cells.describe_header()}")
            continue
        if len(positions) > 1:
            _refuse_several(key, [labels[position] for position in positions], findings)
        if any(place.position == positions[0] for place in places.values()):
            findings.refuse(key, f"column {positions[0] + 1} is named twice under `columns`")
        found = layout.match(key)
        assert found is not None
        unit = stated_unit(cells.header[positions[0]])
        places[found.column.name] = Place(positions[0], Match(found.column, unit, Rank.NAMED))
    return places


def _evident_places(cells: Cells, layout: TableLayout, places: dict[str, Place]) -> dict[str, Place]:
    """Of a series' columns with no heading: its date and its time and, with no header, its only column of numbers."""
    if not layout.reading:
        return {}
    kinds: dict[str, list[int]] = {"date": [], "time": [], layout.reading: []}
    taken = {place.position for place in places.values()}
    for position, heading in enumerate(cells.header):
        sample = [cell for cell in cells.body[:SAMPLE_ROWS, position].tolist() if any(map(str.isdigit, cell))]
        if heading or position in taken or not sample:
            continue
        if all(map(is_time, sample)):
            is_day = all(is_date(cell) and ":" not in cell for cell in sample)
            kinds["date" if is_day else "time"].append(position)
        elif not cells.has_header and all(map(is_number, sample)):
            kinds[layout.reading].append(position)
    if len(kinds[layout.reading]) > 1 or any(place.match.column.units for place in places.values()):
        del kinds[layout.reading]
    if cells.has_header and places.keys() & {"time", "date"}:
        return {}
    return {
        name: Place(positions[0], Match(layout.column(name), "", Rank.LOOSE))
        for name, positions in kinds.items()
        if positions and name not in places
    }
