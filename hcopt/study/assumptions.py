"""What is assumed of a study, for the notes of its results."""

from collections import defaultdict

from hcopt.study.feeder_study import AnyStudy
from hcopt.study.study import Study


def study_notes(study: AnyStudy) -> list[str]:
    """What was assumed in reading the study, and in modelling its faults and its switching."""
    notes = list(study.notes)
    faults = [branch for branch in study.network.branches if branch.name in study.faults.branches]
    if study.faults.isolation == "branch" and (bare := sum(not branch.has_switch for branch in faults)):
        notes.append(
            f"Each faulted branch is taken to be isolated by itself, though {bare} of {len(faults)} have no switch."
        )
    if isinstance(study, Study) and (standby := standby_branches(study)):
        notes.append(
            f"Plans close {', '.join(standby)} only in place of the branch beside it, never in parallel with it."
        )
    return notes


def standby_branches(study: Study) -> list[str]:
    """Open branches that the study would let close in parallel with another. No plan of ours does so."""
    if study.switching.mode == "fixed" or study.switching.max_changes == 0:
        return []
    between, busbar = defaultdict(list), study.network.busbar
    for branch in study.network.branches:
        ends = frozenset((busbar[branch.sections[0].from_node], busbar[branch.sections[0].to_node]))
        if branch.in_fed_network and len(ends) == 2 and (branch.closed or branch.name in study.switching.branches):
            between[ends].append(branch)
    return [branch.name for group in between.values() if len(group) > 1 for branch in group if not branch.closed]
