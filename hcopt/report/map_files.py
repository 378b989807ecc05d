"""A capacity map as CSV, GeoJSON and a page."""

import csv
import io
import json
import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

from hcopt.errors import InputError, InputProblem
from hcopt.report.geometry import bus_coordinates, element_name
from hcopt.screening.capacity_map import BusCapacity
from hcopt.study import Study

MAP_FORMAT = 1


def map_csv(_study: Study, buses: Sequence[BusCapacity]) -> str:
    """No cell holds a user's text, so none can be taken for a formula."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(("bus", "capacity_mw", "limit", "period", "fault"))
    writer.writerows((row.bus, _rounded_down(row.capacity_mw), row.limit, row.period, row.fault) for row in buses)
    return text.getvalue()


def map_records(study: Study, buses: Sequence[BusCapacity]) -> list[dict[str, Any]]:
    """As JSON values: a capacity that nothing limits is None."""
    return [
        {
            "bus": row.bus,
            "name": element_name(study.network, "bus", row.bus),
            "capacity_mw": _rounded_down(row.capacity_mw) if math.isfinite(row.capacity_mw) else None,
            "limit": row.limit,
            "period": row.period,
            "time": None if row.period is None else study.horizon.labels[row.period],
            "fault": row.fault,
        }
        for row in buses
    ]


def require_coordinates(study: Study) -> None:
    if not bus_coordinates(study.network):
        message = "has no coordinates, so its map cannot be GeoJSON; write .csv, or .html, which lays it out"
        raise InputError([InputProblem(study.name, "network", message)])


def map_geojson(study: Study, buses: Sequence[BusCapacity]) -> str:
    """Coordinates are the network's own. A bus without any has no geometry."""
    require_coordinates(study)
    points = {bus: {"type": "Point", "coordinates": xy.tolist()} for bus, xy in bus_coordinates(study.network).items()}
    features = [
        {"type": "Feature", "geometry": points.get(record["bus"]), "properties": record}
        for record in map_records(study, buses)
    ]
    return json.dumps({"type": "FeatureCollection", "format": MAP_FORMAT, "features": features}, allow_nan=False) + "\n"


def map_page(study: Study, buses: Sequence[BusCapacity], cautions: Sequence[str] = ()) -> str:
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


def _rounded_down(mw: float) -> float:
    """What is written holds too."""
    return math.floor(mw * 1e6) / 1e6 if math.isfinite(mw) else mw
