"""Tap changers and the volt-var curve, as the tables that kernels read.

A tap is counted from its position in the file, in parts of its whole range, and upwards raises the low-voltage side.
It can change all of a port: the ratio, the impedance, the shunts, and what circulates between parallel transformers.
Each of these is kept as a polynomial in the tap, which is exact to rounding.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from hcopt.flow.twoport import Terminal, in_parallel, with_live_ends
from hcopt.kernels.bundles import bundle
from hcopt.kernels.jit import inlined, kernel
from hcopt.numerics.arrays import Ints, record
from hcopt.study import Section, TapChanger, VoltVar

UPPER, LOWER = range(2)
"""The edges of the tap changers' bands."""

NO_TAP = -1

SQUARED_RATIO, IMPEDANCE, SHUNT = range(3)
"""A port's curves, for a child at the edge's first end, then its second. Each terminal's share and shunt follow."""

_DEGREE = 16
_SAMPLES = 200

CURVE = record(
    coefficients=f"({_DEGREE + 1},)c16",
    # Bounds over the tap's range: on how far each part moves from the file's value, on the size, and on the slope.
    low="c16",
    high="c16",
    least="f8",
    most="f8",
    least_slope="f8",  # of the real part
    steepest="f8",
)
TAP = record(
    changer="i8",
    low_node="i8",
    first_curve="i8",
    lowest="f8",
    highest="f8",
    held="(2,)f8",  # the squared voltage at each edge of the band
)
SEGMENT = record(low_pu="f8", high_pu="f8", vm_pu="f8", mvar_per_mw="f8", slope="f8")
"""A straight part of the volt-var curve: its ends, one of its points, and its slope."""


@bundle
class Regulation(NamedTuple):
    is_active: bool  # there is a tap changer or a volt-var curve
    band_edges: int  # 2 if any changer has a band
    tap_of_port: Ints  # (ports,): its row among the taps, or NO_TAP
    taps: np.ndarray  # of TAP
    curves: np.ndarray  # of CURVE
    segments: np.ndarray  # of SEGMENT; none without volt-var


class Circuits(NamedTuple):
    """What a port is made of."""

    first_end: int
    sections: Mapping[str, Section]  # by branch, in the order of the port's terminals
    live_ends: Sequence[Terminal] = ()  # of branches beside them that are open at the other end


def make_regulation(ports: Sequence[Circuits], changers: Sequence[TapChanger], volt_var: VoltVar | None) -> Regulation:
    changer_of = {name: number for number, changer in enumerate(changers) for name in changer.branches}
    tap_of_port, taps, curves = np.full(len(ports), NO_TAP), list[tuple[object, ...]](), np.zeros(0, CURVE)
    for port, circuits in enumerate(ports):
        if name := next((name for name in circuits.sections if name in changer_of), ""):
            changer, tap_of_port[port] = changers[changer_of[name]], len(taps)
            lowest, highest = sorted((end - changer.tap_pos) / _span(changer) for end in _ends(changer))
            held = (changer.vm_pu + changer.band_pu) ** 2, (changer.vm_pu - changer.band_pu) ** 2
            taps.append((changer_of[name], circuits.sections[name].to_node, len(curves), lowest, highest, held))
            curves = np.concatenate([curves, _fit(circuits, changer, lowest, highest)], dtype=CURVE)
    return Regulation(
        is_active=bool(taps or volt_var),
        band_edges=1 + any(changer.band_pu > 0 for changer in changers),
        tap_of_port=tap_of_port,
        taps=np.array(taps, TAP),
        curves=curves,
        segments=_segments(volt_var),
    )


@kernel
def curve_at(curve: np.record, tap: float) -> tuple[complex, complex]:
    """Its value and its slope."""
    value = slope = 0j
    for power in range(_DEGREE, -1, -1):
        slope = complex(slope.real * tap, slope.imag * tap) + value
        value = complex(value.real * tap, value.imag * tap) + curve.coefficients[power]
    return value, slope


@inlined
def end_curves(tap: np.record, end: int) -> int:
    """Where a tapped port's curves start, for the child being this end of its edge."""
    return tap.first_curve + 3 * end


@inlined
def terminal_curves(tap: np.record, number: int) -> int:
    """The curve of the share of a tapped port's terminal, counted within the port. That of its shunt is the next."""
    return tap.first_curve + 6 + 2 * number


@inlined
def segment_at(regulation: Regulation, vm_pu: float) -> int:
    segment = 0
    while vm_pu > regulation.segments[segment].high_pu:
        segment += 1
    return segment


@inlined
def along(segment: np.record, vm_pu: float) -> float:
    return segment.mvar_per_mw + segment.slope * (vm_pu - segment.vm_pu)


@inlined
def mvar_per_mw(regulation: Regulation, squared_voltage: float) -> float:
    """What the volt-var curve injects."""
    vm_pu = math.sqrt(squared_voltage)
    return along(regulation.segments[segment_at(regulation, vm_pu)], vm_pu)


def _ends(changer: TapChanger) -> tuple[float, float]:
    return changer.tap_min, changer.tap_max


def _span(changer: TapChanger) -> float:
    """The positions in its range; negative if a higher one lowers the low-voltage side."""
    return math.copysign(changer.tap_max - changer.tap_min, changer.windings[0].boost_pu)


def _values(circuits: Circuits, changer: TapChanger, tap: float) -> list[complex]:
    """Of a port's curves."""
    sections = dict(circuits.sections)
    for winding in (winding for winding in changer.windings if winding.branch in sections):
        step_pu = winding.step_pu / winding.turns_pu(changer.tap_pos)  # counted from the section as the port has it
        moved = replace(winding, neutral_section=sections[winding.branch], tap_neutral=0.0, step_pu=step_pu)
        sections[winding.branch] = moved.section_at(tap * _span(changer))
    two_port = in_parallel(list(sections.values()), circuits.first_end)
    two_port = with_live_ends(two_port, circuits.first_end, circuits.live_ends)
    by_end = [value for values in zip(*two_port.by_child, strict=True) for value in values]
    return by_end + [value for pair in two_port.terminals for end in pair for value in (end.share, end.shunt)]


def _fit(circuits: Circuits, changer: TapChanger, lowest: float, highest: float) -> np.ndarray:
    taps = lowest + (highest - lowest) * (1 + np.cos(np.linspace(0, np.pi, _DEGREE + 1))) / 2  # Chebyshev's points
    in_file = np.array(_values(circuits, changer, 0.0), complex)
    moved = np.array([_values(circuits, changer, tap) for tap in taps]) - in_file
    coefficients = np.linalg.solve(polynomial.polyvander(taps, _DEGREE), moved)
    samples = np.linspace(lowest, highest, _SAMPLES)
    moves, slopes = (polynomial.polyval(samples, each) for each in (coefficients, polynomial.polyder(coefficients)))
    curves = np.zeros(len(in_file), CURVE)
    curves["coefficients"] = coefficients.T
    curves["coefficients"][:, 0] += in_file
    for unit, part in ((1, moves.real), (1j, moves.imag)):
        curves["low"] += unit * _least(part).clip(max=0)
        curves["high"] -= unit * _least(-part).clip(max=0)
    sizes = np.abs(in_file[:, None] + moves)
    curves["least"], curves["most"] = _least(sizes).clip(0), -_least(-sizes)
    curves["least_slope"], curves["steepest"] = _least(slopes.real), -_least(-np.abs(slopes))
    return curves


def _least(samples: np.ndarray) -> np.ndarray:
    """Of each row, less the most that it changes from one sample to the next, for what lies between them."""
    return samples.min(axis=1) - np.abs(np.diff(samples)).max(axis=1)


def _segments(volt_var: VoltVar | None) -> np.ndarray:
    if volt_var is None:
        return np.zeros(0, SEGMENT)
    vm_pu, mvar = volt_var.vm_pu, volt_var.mvar_per_mw
    slopes = 0.0, *np.diff(mvar) / np.diff(vm_pu), 0.0
    columns = (-math.inf, *vm_pu), (*vm_pu, math.inf), (vm_pu[0], *vm_pu), (mvar[0], *mvar), slopes
    return np.array(list(zip(*columns, strict=True)), SEGMENT)
