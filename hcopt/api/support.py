"""Which of a study's rules each command follows. A study with any other is refused, so that none is passed over."""

import math
from collections.abc import Callable

from hcopt.api.inputs import StudySource, load_study
from hcopt.errors import InputError, InputProblem
from hcopt.study import OwnLimits, Study
from hcopt.study.outages import find_outages


def _own_limits(study: Study) -> tuple[OwnLimits, ...]:
    return (study.own_limits, study.faults.own_limits) if study.faults.branches else (study.own_limits,)


def _has_sections(study: Study) -> bool:
    return study.faults.isolation == "switches" and bool(study.faults.branches)


def has_wide_sections(study: Study) -> bool:
    """The star point of a three-winding transformer counts as a bus."""
    outages = find_outages(study) if _has_sections(study) else {}
    return any(outage.buses or fault.startswith("trafo3w") for fault, outage in outages.items())


def _has_torn_nodes(study: Study) -> bool:
    return _has_sections(study) and any(outage.torn_nodes for outage in find_outages(study).values())


# By the rule's name: its keys, and whether a study has it.
_RULES: dict[str, tuple[str, Callable[[Study], bool]]] = {
    "tap changers": ("tap_changer, tap_changers", lambda study: bool(study.tap_changers)),
    "volt-var": ("pv.volt_var", lambda study: study.volt_var is not None),
    "curtailment": ("pv.max_curtailment", lambda study: study.max_curtailment > 0),
    "switch sections that take in a bus": ("faults.isolation", has_wide_sections),
    "a section that takes in part of a loop of closed couplers": ("faults.isolation", _has_torn_nodes),
    "the voltage change": ("limits.voltage_change_percent", lambda study: study.voltage_change_percent is not None),
    "limits by bus, branch or level": (
        "buses, branches, levels, from_network",
        lambda study: any(own.vm_min_pu or own.vm_max_pu or own.loading_percent for own in _own_limits(study)),
    ),
    "the cap on export": (
        "max_export_mw",
        lambda study: any(own.max_export_mw < math.inf for own in _own_limits(study)),
    ),
}

_SEARCH = ("screen", "compare", "fine-tune")
_PROOF = ("certify", "write_model")
_OTHERS = ("map", "report", "bench")

NOT_FOLLOWED: dict[str, tuple[str, ...]] = {
    "tap changers": (),
    "volt-var": (),
    "curtailment": (),
    "switch sections that take in a bus": ("write_model",),
    "a section that takes in part of a loop of closed couplers": (*_SEARCH, *_PROOF, *_OTHERS),
    "the voltage change": (),
    "limits by bus, branch or level": (),
    "the cap on export": (),
}
"""By rule, the commands that do not follow it. `verify` and `apply_plan` follow all, and `batch` runs the others."""


def unfollowed_rules(study: Study, command: str) -> list[str]:
    return [rule for rule, commands in NOT_FOLLOWED.items() if command in commands and _RULES[rule][1](study)]


def load_followed(source: StudySource, command: str) -> Study:
    """As `load_study`, and raises `InputError` for each rule of the study that the command does not follow."""
    study = load_study(source)
    if rules := unfollowed_rules(study, command):
        message = "{} does not follow {} yet; verify can judge a plan by this rule"
        raise InputError(InputProblem(study.name, _RULES[rule][0], message.format(command, rule)) for rule in rules)
    return study
