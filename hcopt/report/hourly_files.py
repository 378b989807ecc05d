"""A map by hour and criterion as CSV and GeoJSON."""

import csv
import io
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from hcopt.numerics.arrays import Floats
from hcopt.report.geometry import element_name
from hcopt.report.map_files import bus_features, csv_cell, rounded_down

if TYPE_CHECKING:
    from hcopt.api.hourly_map import HourlyMap

HOURLY_FORMAT = 1
_SAME = 1e-4  # capacities this close are one, and the first criterion names it


def column_of(criterion: str) -> str:
    return criterion.replace("after a fault", "after fault").replace(" ", "_") + "_mw"


def hourly_csv(found: "HourlyMap") -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    columns = map(column_of, found.criteria)
    writer.writerow(("bus", "month", "day", "time", "capacity_mw", "limit", *columns, "searched_to_mw", "format"))
    for row, (bus, capacity_mw) in enumerate(zip(found.buses, found.capacity_mw, strict=True)):
        label, by_criterion_mw = csv_cell(bus), found.by_criterion_mw[row]
        last = rounded_down(found.searched_to_mw[row]).item(), HOURLY_FORMAT
        figures = rounded_down(capacity_mw).tolist(), _limits(found, row), rounded_down(by_criterion_mw).tolist()
        writer.writerows(
            (label, hour.month, hour.day, hour.time, mw, limit, *apart, *last)
            for hour, mw, limit, apart in zip(found.hours, *figures, strict=True)
        )
    return text.getvalue()


def summary_records(found: "HourlyMap") -> Iterator[dict[str, Any]]:
    """Each bus's least figures over the hours, as JSON values."""
    for row, (bus, capacity_mw) in enumerate(zip(found.buses, found.capacity_mw, strict=True)):
        worst = int(capacity_mw.argmin())
        yield {
            "bus": bus,
            "name": "" if isinstance(bus, str) else element_name(found.study.network, "bus", bus),
            "capacity_mw": _as_json(capacity_mw[worst]),
            "limit": _limits(found, row)[worst],
            "time": found.hours[worst].time if np.isfinite(capacity_mw[worst]) else None,
            **({} if found.pv_mw is None else {"pv_mw": _as_json(found.pv_mw[row])}),
            **dict(zip(map(column_of, found.criteria), _as_json(found.by_criterion_mw[row].min(axis=0)), strict=True)),
            "searched_to_mw": _as_json(found.searched_to_mw[row]),
        }


def summary_csv(found: "HourlyMap") -> str:
    records, text = list(summary_records(found)), io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow((*records[0], "format"))
    for record in records:
        cells = (np.inf if value is None and key.endswith("_mw") else value for key, value in record.items())
        writer.writerow((*map(csv_cell, cells), HOURLY_FORMAT))
    return text.getvalue()


def hourly_members(found: "HourlyMap") -> dict[str, Any]:
    """What a JSON file says beside its buses."""
    return {
        "criteria": {column_of(criterion): criterion for criterion in found.criteria},
        "hours": [{"month": hour.month, "day": hour.day, "time": hour.time} for hour in found.hours],
        "notes": found.notes,
        "cautions": found.cautions,
    }


def summary_geojson(found: "HourlyMap") -> str:
    return bus_features(found.study, summary_records(found), {"format": HOURLY_FORMAT, **hourly_members(found)})


def hourly_geojson(found: "HourlyMap") -> str:
    """The summary, and for each of its capacities a list by hour. A GIS takes lists of numbers, but no nested table."""
    keys = [f"hourly_{column}" for column in ("capacity_mw", *map(column_of, found.criteria))]
    records = (
        record | dict(zip(keys, _as_json(np.vstack([capacity_mw, apart_mw.T])), strict=True))
        for record, capacity_mw, apart_mw in zip(
            summary_records(found), found.capacity_mw, found.by_criterion_mw, strict=True
        )
    )
    return bus_features(found.study, records, {"format": HOURLY_FORMAT, **hourly_members(found)})


def _limits(found: "HourlyMap", row: int) -> list[str]:
    """By hour, the criterion that allows the least."""
    by_criterion_mw = found.by_criterion_mw[row]
    least_mw = by_criterion_mw.min(axis=1)
    first = (by_criterion_mw <= least_mw[:, None] * (1 + _SAME)).argmax(axis=1)
    return np.where(np.isfinite(least_mw), np.array(found.criteria)[first], "none").tolist()


def _as_json(mw: Floats) -> Any:
    """None stands for infinity."""
    return np.where(np.isfinite(mw), rounded_down(mw).astype(object), np.array(None)).tolist()
