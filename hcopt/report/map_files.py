"""A capacity map as CSV, GeoJSON and a page."""

import csv
import io
import json
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from hcopt.errors import refusal
from hcopt.numerics.arrays import Floats
from hcopt.report.geometry import bus_coordinates, element_name
from hcopt.runtime.cells import as_text
from hcopt.screening.capacity_map import BusCapacity
from hcopt.study.feeder_study import AnyStudy

MAP_FORMAT = 1


def map_csv(_study: AnyStudy, buses: Sequence[BusCapacity]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(("bus", "capacity_mw", "limit", "period", "fault"))
    for row in buses:
        writer.writerow(
            map(csv_cell, (row.bus, rounded_down(row.capacity_mw).item(), row.limit, row.period, row.fault))
        )
    return text.getvalue()


def csv_cell(value: Any) -> Any:
    return as_text(value) if isinstance(value, str) else value


def map_records(study: AnyStudy, buses: Sequence[BusCapacity]) -> list[dict[str, Any]]:
    """As JSON values: a capacity that nothing limits is None."""
    return [
        {
            "bus": row.bus,
            "name": element_name(study.network, "bus", row.bus),
            "capacity_mw": rounded_down(row.capacity_mw).item() if math.isfinite(row.capacity_mw) else None,
            "limit": row.limit,
            "period": row.period,
            "time": None if row.period is None else study.horizon.labels[row.period],
            "fault": row.fault,
        }
        for row in buses
    ]


def require_coordinates(study: AnyStudy, instead: str = ".csv, or .html, which lays it out") -> None:
    if not bus_coordinates(study.network):
        raise refusal(study.name, "network", f"has no coordinates, so its map cannot be GeoJSON; write {instead}")


def map_geojson(study: AnyStudy, buses: Sequence[BusCapacity]) -> str:
    """Coordinates are the network's own. A bus without any has no geometry."""
    require_coordinates(study)
    return bus_features(study, map_records(study, buses), {"format": MAP_FORMAT})


def bus_features(study: AnyStudy, records: Iterable[dict[str, Any]], members: dict[str, Any]) -> str:
    """GeoJSON with a point for each record's bus. A record is let go once it is text, as a year's are large."""
    points = {
        bus: {"type": "Point", "coordinates": [*map(float, xy)]} for bus, xy in bus_coordinates(study.network).items()
    }
    features = (
        json.dumps({"type": "Feature", "geometry": points.get(record["bus"]), "properties": record}, allow_nan=False)
        for record in records
    )
    head = json.dumps({"type": "FeatureCollection", **members}).removesuffix("}")
    return f'{head}, "features": [{", ".join(features)}]}}\n'


def map_page(study: AnyStudy, buses: Sequence[BusCapacity], cautions: Sequence[str] = ()) -> str:
    from hcopt.report.network_view import network_view  # a CSV does not wait for the plotting library
    from hcopt.report.page import render

    records = map_records(study, buses)
    limited = [record for record in records if record["capacity_mw"] is not None]
    return render(
        "map.html",
        study,
        {},
        network_view(study, {}) | {"capacities": records},
        records=records,
        cautions=cautions,
        capacities=sorted(record["capacity_mw"] for record in limited),
        causes=Counter((record["limit"].partition(" at ")[0], record["fault"]) for record in limited).most_common(),
    )


def rounded_down(mw: float | Floats) -> Floats:
    """What is written holds too."""
    return np.asarray(np.floor(np.multiply(mw, 1e6)) / 1e6)
