"""The rules of a three-phase plan that need no power flow. `hillside` has a sketch of the feeder."""

from dataclasses import replace

import pytest
from hillside import AS_BUILT, BASES, HILLSIDE, NOON, SOURCE, SWITCHABLE, feeder_study, line, plan_of

from hcopt.opendss.engine import Engine
from hcopt.readers import read_plan
from hcopt.verification import broken_rules
from hcopt.verification.phases.replay import staged
from hcopt.verification.phases.switching import FeederTopologies

RESTORATIONS = dict.fromkeys(["line in", "line upper", "line sw", "line far", "line out", "line low"], "line tie")
RESTORATIONS["line lateral"] = "line back"


def topologies_of(study):
    with Engine(study.network.script) as engine:
        return staged(study, engine)


def messages(topologies, plan):
    study = topologies.study
    return [str(breach) for breach in broken_rules(study, read_plan(plan, study), topologies)]


def options(topologies, fault):
    built = topologies.built
    return [sorted(ties) for ties in topologies.restorations(built, topologies.faults(built)[fault])]


@pytest.fixture(scope="module")
def hillside(tmp_path_factory):
    settings = {"pv": {"sites": {"d": 1, "g.3": 1}}, "switching": {"branches": SWITCHABLE}}
    return topologies_of(feeder_study(tmp_path_factory.mktemp("hillside"), HILLSIDE, **settings))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({}, None),
        ({"pv_mw": {"d": 1.1}}, "bus d has 1.1 MW, and may have 0 to 1 MW"),
        ({"pv_mw": {"d.1": 0.1}}, "bus d.1 has 0.1 MW, and is no site"),
        ({"pv_q_mvar": {"d": 0.1}}, "bus d sets 0.1 Mvar"),
        ({"curtailed_mw": {"d": 0.1}}, "max_curtailment allows 0"),
        ({"opened": [*AS_BUILT, "line far"]}, "opens line far, which cannot switch"),
        ({"opened": [*AS_BUILT, "line sw"]}, "leaves phase c.1 and 5 more unfed"),
        ({"opened": AS_BUILT[1:]}, "is not radial"),
        ({"opened": AS_BUILT[:2]}, "closes line stray, which is no tie"),
        ({"restorations": RESTORATIONS | {"line upper": "line back"}}, "but must close one of line tie"),
        ({"restorations": RESTORATIONS | {"line lateral": None}}, "closes nothing, but must close one of line back"),
    ],
)
def test_a_spoiled_plan_is_told_what_it_breaks(hillside, change, words):
    sound = {"pv_mw": {"d": 1.0}, "opened": AS_BUILT, "restorations": RESTORATIONS}
    found = messages(hillside, plan_of(hillside.study, **sound | change))
    assert any(words in message for message in found) if words else found == []


def test_the_topology_is_one_and_keeps_to_the_mode(hillside):
    study = replace(hillside.study, faults=replace(hillside.study.faults, branches=frozenset()))
    plan = plan_of(study, {}, ["line sw", *AS_BUILT[1:]])

    def with_rules(**rules):
        return FeederTopologies(replace(study, switching=replace(study.switching, **rules)), hillside.wires)

    assert messages(with_rules(max_changes=2), plan) == []
    assert "2 branches differ from the network as built, and 1 may" in messages(with_rules(max_changes=1), plan)[0]
    assert "and 0 may" in messages(with_rules(mode="fixed"), plan)[0]
    plan["periods"][1] = {"open": AS_BUILT}
    assert messages(with_rules(), plan) == ["4 switch operations in the day, and 0 may be"]


def test_a_fuse_parts_a_section_whose_islands_take_a_tie_each(tmp_path):
    text = HILLSIDE + "New Fuse.lateral monitoredobj=line.lateral\n"
    settings = {"switching": {"branches": SWITCHABLE}, "faults": {"isolation": "switches"}}
    topologies = topologies_of(feeder_study(tmp_path, text, **settings))
    faults = topologies.faults(topologies.built)
    assert (faults["line far"].buses, faults["line lateral"].buses) == ({"c", "d"}, set())
    assert faults["line upper"].buses == {"head", "a", "r", "b", "e", "m"}
    assert options(topologies, "line far") == options(topologies, "line upper") == [[]]

    with_breakers = replace(topologies.study.switching, branches=frozenset([*SWITCHABLE, "line in"]))
    topologies = FeederTopologies(replace(topologies.study, switching=with_breakers), topologies.wires)
    assert options(topologies, "line upper") == [["line back", "line tie"]]


def test_a_loop_that_is_closed_as_built_stays_closed(tmp_path):
    text = SOURCE + "".join(line(a + b, a, b, 1 + 1j) for a, b in (("head", "a"), ("a", "b"), ("b", "head")))
    topologies = topologies_of(feeder_study(tmp_path, text + BASES, profiles=NOON))
    assert messages(topologies, plan_of(topologies.study, {})) == []
    assert "lies on a loop" in messages(topologies, plan_of(topologies.study, {}, ["line ab"]))[0]
