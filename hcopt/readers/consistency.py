"""Whether a study's limits, tap changers and switch sections make sense together."""

from hcopt.readers.findings import Findings, listing
from hcopt.study import Study
from hcopt.study.outages import find_outages

_ROUNDING_PU = 1e-12


def check_consistency(study: Study, findings: Findings) -> None:
    if _limits_leave_room(study, False, findings) and _limits_leave_room(study, True, findings):
        _check_set_points(study, findings)
    if study.faults.isolation == "switches" and study.faults.branches:
        _note_sections(study, findings)


def _limits_leave_room(study: Study, after_fault: bool, findings: Findings) -> bool:
    """A source's two limits may be equal, as they are in many MATPOWER cases."""
    limits, network = study.limits_in_force(after_fault), study.network
    closed = limits.vm_min_pu >= limits.vm_max_pu
    for source in network.sources:
        closed[source.node] = limits.vm_min_pu[source.node] > limits.vm_max_pu[source.node]
    section, nodes = "faults" if after_fault else "limits", closed.nonzero()[0]
    message = "at bus {}, vm_min_pu, {:g}, is not below vm_max_pu, {:g}"
    texts = (message.format(listing(network.node_buses[n]), limits.vm_min_pu[n], limits.vm_max_pu[n]) for n in nodes)
    findings.refuse_each(((section, text) for text in texts), len(nodes), section)
    return not len(nodes)


def _check_set_points(study: Study, findings: Findings) -> None:
    normal, after_fault = study.limits_in_force(False), study.limits_in_force(bool(study.faults.branches))
    beyond: list[str] = []
    narrow: list[str] = []
    for changer in study.tap_changers:
        low = max(normal.vm_min_pu[changer.node], after_fault.vm_min_pu[changer.node])
        high = min(normal.vm_max_pu[changer.node], after_fault.vm_max_pu[changer.node])
        room_pu = min(changer.vm_pu - low, high - changer.vm_pu) + _ROUNDING_PU
        if room_pu < 0:
            findings.refuse(
                "tap_changer",
                f"the set point of {listing(changer.branches)}, {changer.vm_pu:g} p.u., is outside the limits of bus "
                f"{study.network.node_buses[changer.node][0]}, {low:g} to {high:g} p.u.",
            )
        beyond += changer.branches * bool(room_pu < changer.band_pu)
        narrow += [each.branch for each in changer.windings if 2 * changer.band_pu + _ROUNDING_PU < abs(each.step_pu)]
    if beyond:
        findings.note(f"The band of {listing(beyond)} reaches beyond its busbar's limits, even with no new PV.")
    if narrow:
        findings.note(
            f"The band of {listing(narrow)} is narrower than one tap step. The tap is taken to be continuous; "
            "one that steps can rest outside such a band."
        )


def _note_sections(study: Study, findings: Findings) -> None:
    gear = study.network.switchgear
    assert gear is not None
    if total := [fault for fault, outage in find_outages(study).items() if gear.source_buses.issubset(outage.buses)]:
        findings.note(
            f"No switch parts {listing(total)} from {'the only' if len(gear.source_buses) == 1 else 'every'} source. "
            "After such a fault the whole network is dark, so it sets no limit."
        )
