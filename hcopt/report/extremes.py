"""The highest voltage, the lowest, and the highest loading of a plan's periods.

Each is read as a signed value, so that the extreme is the greatest: the voltage, minus the voltage, the loading.
"""

from dataclasses import replace

import numpy as np

from hcopt.numerics.arrays import Bools, Floats, Ints
from hcopt.report.assessment import Assessment
from hcopt.states import CompiledStudy, space_of
from hcopt.states.cases import Cases
from hcopt.states.check import check_cases
from hcopt.states.criteria import limit_weights
from hcopt.states.evaluation import NO_SOLUTION, FlowSpace
from hcopt.states.limits import FORWARD_LOADING, HIGH_VOLTAGE, LOW_VOLTAGE, PER_VOLT_PU, REVERSE_LOADING

_UNITS = np.array([[1 / PER_VOLT_PU], [-1 / PER_VOLT_PU], [100]])
_BELOW_ALL = -2 * PER_VOLT_PU
_JUST_BELOW = 1e-3


def normal_extremes(assessment: Assessment, periods: Ints) -> Floats:
    """Shape (3, periods), in p.u. and percent; NaN where there is no solution."""
    return _UNITS * _intact(assessment, periods, fault_powers=False)


def fault_extremes(assessment: Assessment, periods: Ints) -> Floats:
    """As `normal_extremes`, over all faults.

    Most faults leave the intact network's extreme as it is. With a threshold just below that, the power flow can leave
    out each feeder that neither holds it nor has the fault.
    """
    system = CompiledStudy(replace(assessment.system.study, tolerate_existing=False), each_fault=True)
    found = np.nan_to_num(_intact(assessment, periods, fault_powers=True) - _JUST_BELOW, nan=_BELOW_ALL)
    for alone, values in zip(periods[:, None], found.T, strict=True):
        cases, ties = system.cases(alone), assessment.verdict.tie[alone]
        space = space_of(system, assessment.operation, cases, alone)
        for kind, limits in enumerate(_kinds(system)):
            for threshold in (values[kind], _BELOW_ALL):
                values[kind] = np.fmax.reduce(_greatest(cases, space, ties, limits, threshold)[0, 1:])
                if values[kind] > threshold + _JUST_BELOW / 2:
                    break
    return _UNITS * found


def _intact(assessment: Assessment, periods: Ints, fault_powers: bool) -> Floats:
    study = assessment.system.study
    faults = replace(study.faults, branches=frozenset())
    system = CompiledStudy(replace(study, faults=faults, tolerate_existing=False, voltage_change_percent=None))
    found = []
    for chunk in np.array_split(periods, min(len(periods), 1 + len(periods) * study.network.node_count // 100_000)):
        cases, ties = system.cases(chunk), assessment.verdict.tie[chunk, :1]
        space = space_of(system, assessment.operation, cases, chunk)
        space.added[:, 0] = space.added[:, int(fault_powers)]
        space.inverter_mw[:, 0] = space.inverter_mw[:, int(fault_powers)]
        found.append([_greatest(cases, space, ties, limits, _BELOW_ALL)[:, 0] for limits in _kinds(system)])
    return np.hstack(found)


def _kinds(system: CompiledStudy) -> tuple[Bools, Bools, Bools]:
    """The limits on high voltage, on low voltage and on loading."""
    kind, is_named = system.limits.kind, limit_weights(system.study) > 0  # an inner node has no bus
    is_loading = (kind == FORWARD_LOADING) | (kind == REVERSE_LOADING)
    return is_named & (kind == HIGH_VOLTAGE), is_named & (kind == LOW_VOLTAGE), is_loading


def _greatest(cases: Cases, space: FlowSpace, ties: Ints, limits: Bools, threshold: float) -> Floats:
    """Each case's greatest value among `limits`, or NaN unless that is above `threshold`."""
    violation = check_cases(
        cases.strict(np.tile(np.where(limits, threshold, np.inf), (2, 1))), space, 0.0, ties
    ).violation
    return np.where((violation > 0) & (violation < NO_SOLUTION), violation + threshold, np.nan)
