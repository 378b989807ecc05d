"""A three-phase plan's figures over time, phase by phase and with no fault."""

from typing import Any, NamedTuple

import numpy as np
import plotly.graph_objects as go

from hcopt.flow.phases.tables import PER_PU
from hcopt.numerics.arrays import Floats, Ints
from hcopt.report.charts import add_limit_lines, by_clock, first_periods, plain, time_figure
from hcopt.report.feeder_assessment import FeederAssessment
from hcopt.report.limit_words import limits_by_element
from hcopt.report.page import INK, phase_colours
from hcopt.report.phases import phase_names, phases_in_order
from hcopt.states.phases.compiled import SolvedPeriods
from hcopt.states.phases.outages import FeederState
from hcopt.study.feeder import GROUND

_SYMBOLS = "circle-open", "square-open", "diamond-open"  # the phases often lie on one another


class _PhaseSeries(NamedTuple):
    """By period, and NaN where there is no solution. Voltages and loading are the worst at either edge of a band."""

    highest_pu: Floats  # (periods, phases)
    lowest_pu: Floats
    loading_percent: Floats
    supply_mw: Floats  # (periods, 3): by the sources' conductors, at the upper edge


def feeder_charts(assessment: FeederAssessment, day: Ints) -> dict[str, go.Figure]:
    """Of one day's periods; and for a longer horizon, of each day's extremes."""
    horizon, names = assessment.study.horizon, phase_names(assessment.study.network)
    phases = phases_in_order(names)
    series = _series(assessment, np.array([phases.index(phase) for own in names.values() for phase in own]))
    times, today = [horizon.labels[period][-5:] for period in day], _PhaseSeries(*(own[day] for own in series))
    supply = time_figure("MW into the feeder (+)", barmode="group", bargap=0.15 if len(day) > 4 else 0.6)
    for (phase, colour), mw in zip(phase_colours(["1", "2", "3"]).items(), today.supply_mw.T, strict=True):
        supply.add_bar(x=times, y=plain(mw), name=f"phase {phase}", marker_color=colour)
    charts = by_clock({"supply": supply, **_against_limits(assessment, phases, today, times)}, len(day))
    if not horizon.repeats:
        firsts, dates = first_periods(horizon)
        picks = np.fmax, np.fmin, np.fmax, np.fmax
        daily = _PhaseSeries(*(pick.reduceat(own, firsts) for pick, own in zip(picks, series, strict=True)))
        charts |= {f"daily-{name}": own for name, own in _against_limits(assessment, phases, daily, dates).items()}
    return charts


def _series(assessment: FeederAssessment, phase_of_gauge: Ints) -> _PhaseSeries:
    system, state, rows = assessment.checker.system, FeederState(assessment.verdict.opened), []
    span, phases = system.flow.metering.span, range(phase_of_gauge.max() + 1)
    for chunk in system.chunks(system.distinct_periods):
        for part in system.solve(state, chunk, assessment.plant_mw):
            readings = np.where(part.is_solved[:, None, None], part.readings, np.nan)
            by_phase = [readings[..., span["voltage"]][..., phase_of_gauge == at] / PER_PU for at in phases]
            rows.append(
                _PhaseSeries(
                    np.column_stack([own.max(axis=(1, 2)) for own in by_phase]),
                    np.column_stack([own.min(axis=(1, 2)) for own in by_phase]),
                    100 * np.fmax.reduce(abs(readings[..., span["loading"]]), axis=(1, 2), initial=np.nan),
                    np.where(part.is_solved[:, None], _supply_mw(assessment, part), np.nan),
                )
            )
    positions = np.searchsorted(system.distinct_periods, system.same_as)
    return _PhaseSeries(*(np.concatenate(own)[positions] for own in zip(*rows, strict=True)))


def _supply_mw(assessment: FeederAssessment, part: SolvedPeriods) -> Floats:
    system, feeder = assessment.checker.system, assessment.study.network
    voltage_pu = system.flow.voltages_pu(part.solution)[:: len(system.band_edges)]
    supply_mw = np.zeros((len(voltage_pu), 3))
    for source in feeder.sources:
        nodes = source.nodes.ravel()
        at_terminals = voltage_pu[:, nodes] * (nodes != GROUND)
        fed_mw = (at_terminals * ((source.emf_pu - at_terminals) @ source.admittance_pu.T).conj()).real
        supply_mw += fed_mw @ np.equal.outer(feeder.node_number[nodes], [1, 2, 3])
    return supply_mw


def _against_limits(
    assessment: FeederAssessment, phases: list[str], series: _PhaseSeries, times: list[str]
) -> dict[str, go.Figure]:
    voltage, loading = time_figure("voltage, p.u."), time_figure("highest loading, %", yaxis_rangemode="tozero")
    look: dict[str, Any] = {"x": times, "mode": "markers" if len(times) <= 4 else "lines", "marker_size": 9}
    for at, (phase, colour) in enumerate(phase_colours(phases).items()):
        own = look | {
            "name": f"phase {phase}",
            "legendgroup": phase,
            "line_color": colour,
            "marker_symbol": _SYMBOLS[at % 3],
        }
        voltage.add_scatter(y=plain(series.highest_pu[:, at]), **own)
        voltage.add_scatter(y=plain(series.lowest_pu[:, at]), showlegend=False, **own)
    loading.add_scatter(y=plain(series.loading_percent, 1), name="the fullest phase", line_color=INK, **look)
    add_limit_lines(voltage, loading, limits_by_element(assessment.study, False), INK, "dash")
    return {"voltage": voltage, "loading": loading}
