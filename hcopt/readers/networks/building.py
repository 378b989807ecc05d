"""From a pandapower net to a checked `Network`."""

from typing import Any

from hcopt.readers.findings import Findings, foreign_code
from hcopt.readers.networks import edits, scope, taps
from hcopt.readers.networks.assembly import assemble
from hcopt.readers.networks.options import apply_options
from hcopt.readers.networks.per_unit import per_unit
from hcopt.readers.networks.regulators import choose_regulators, tap_changers
from hcopt.readers.networks.unused import note_unused
from hcopt.readers.networks.values import check_values
from hcopt.readers.networks.wiring import Connections
from hcopt.readers.settings import Settings
from hcopt.study import Network, TapChanger


def prepare_net(net: Any, keys: Settings, file: str, about_study: Findings) -> dict[str, str]:
    """Check the net's values and make the study's changes to it. The result gives each new element's old name."""
    with foreign_code(file, "its tables are not as pandapower makes them"):
        check_values(net, file)
        edits.open_branches(net, keys.open_branches, about_study)
        old_names = edits.fix_gens(net, keys.gen_q_mvar, about_study)
        edits.balance_phases(net, about_study)
    return old_names


def build_network(
    net: Any, keys: Settings, findings: Findings, about_study: Findings
) -> tuple[Network, tuple[TapChanger, ...]]:
    """`net` has passed `prepare_net`, and becomes the network's own.

    A network is returned even where some of it was refused, so that the rest of the study can be checked against it.
    """
    with foreign_code(findings.file, "pandapower cannot model it"):
        apply_options(net, findings)
        scope.refuse_unmodelled(net, findings)
        wiring = Connections(net)
        scope.refuse_unless_radial(wiring, findings)
        scope.note_assumptions(net, wiring, findings)
        regulators = choose_regulators(net, wiring, keys, about_study)
        regulating = {index for regulator in regulators for index in regulator.trafos}
        taps.note_taps(net, regulating, findings)
        note_unused(net, regulating, keys.limits.from_network or keys.faults.from_network, findings)
        edits.drop_what_is_not_run(net)
        edits.fill_defaults(net)
        problems_before = len(findings.problems)
        taps.refuse_unsound_taps(net, findings)
        if len(findings.problems) > problems_before:  # pandapower would fail on them, and name no element
            findings.raise_problems()
        values = per_unit(net)
    scope.refuse_unsound_branches(wiring, values, findings)
    if not wiring.infeeds:  # every bus would be refused as unfed
        findings.raise_problems()
    has_sections = keys.faults.isolation == "switches"
    network = assemble(
        net, Connections(net, wiring.separable_couplers()) if has_sections else wiring, values, has_sections
    )
    return network, tap_changers(net, network, regulators)
