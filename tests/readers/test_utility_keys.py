"""The keys for tap changers, volt-var, curtailment, switch sections and own limits."""

import dataclasses
import json
import re

import pandapower as pp
import pytest
from feeders import NOON, substation
from pandapower.control import ConstControl, ContinuousTapControl, DiscreteTapControl

import hcopt
from hcopt.readers import read_plan, read_study, write_study
from hcopt.readers.networks import reading
from hcopt.study import OwnLimits, Plan, PlanPeriod, VoltVar
from hcopt.study.fingerprint import OPTIONAL, fingerprint

CHANGER = {"trafos": ["trafo 0"], "vm_pu": 1.02, "band_pu": 0.01}
EVERY_KEY = {
    "tap_changer": [CHANGER],
    "limits": {
        **{"voltage_change_percent": 2, "max_export_mw": 3, "from_network": True},
        **{"buses": {1: {"vm_max_pu": 1.04}}, "branches": {"Line 0": 80}, "levels": {"110": {"vm_min_pu": 0.99}}},
    },
    "pv": {"volt_var": [[1.0, 0.0], [1.1, -0.3]], "max_curtailment": 0.03},
    "faults": {"isolation": "switches", "buses": {}, "branches": {"trafo 0": 130}, "max_export_mw": float("inf")},
}


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    net = substation(1 + 1j, 1.0)
    net.trafo["max_loading_percent"] = 70.0
    pp.create_switch(net, 0, 0, "l", name="Q0")
    pp.create_switch(net, 1, pp.create_bus(net, 10.0), "b")
    pp.to_json(net, path := tmp_path_factory.mktemp("net") / "net.json")
    return path


def digest(study):
    return fingerprint(dataclasses.replace(study, name="", notes=()))


def test_the_limits_in_force(file):
    study = read_study(file, EVERY_KEY)
    normal, after_fault = study.limits_in_force(False), study.limits_in_force(True)
    nodes = [study.network.node_of_bus[bus] for bus in range(3)]
    assert (normal.vm_min_pu[nodes].tolist(), normal.vm_max_pu[nodes].tolist()) == (
        [0.95, 0.95, 0.99],
        [1.05, 1.04, 1.05],
    )
    assert (after_fault.vm_min_pu[nodes].tolist(), after_fault.vm_max_pu[nodes].tolist()) == (
        [0.9, 0.9, 0.99],
        [1.1] * 3,
    )
    assert (normal.loading_percent[:2].tolist(), after_fault.loading_percent[:2].tolist()) == ([80, 70], [100, 130])
    assert (normal.max_export_mw, after_fault.max_export_mw) == (3, float("inf"))
    assert not any("own limits are not used" in note for note in study.notes)
    assert any("own limits are not used" in note for note in read_study(file).notes)


def test_fused_buses_share_the_tightest_limit(file):
    study = read_study(file, {"limits": {"buses": {3: {"vm_max_pu": 1.02}}}})
    assert study.limits_in_force(False).vm_max_pu[study.network.node_of_bus[1]] == 1.02


def test_the_cache_and_a_written_study_keep_every_key(file, tmp_path, monkeypatch):
    study = read_study(file, EVERY_KEY)
    with monkeypatch.context() as patch:
        patch.delattr(reading, "_converted")
        cached = read_study(file, EVERY_KEY)
    assert (digest(cached), cached.notes) == (digest(study), study.notes)
    assert cached.network.switchgear == study.network.switchgear
    changed = dataclasses.replace(
        study,
        own_limits=OwnLimits(vm_min_pu=((1, 0.97),)),
        volt_var=None,
        tap_changers=(dataclasses.replace(study.tap_changers[0], vm_pu=1.01),),
    )
    for each in (study, changed):
        write_study(each, tmp_path / "study.toml")
        assert digest(read_study(tmp_path / "study.toml")) == digest(each)
    assert digest(changed) != digest(study)


def test_a_new_field_changes_no_hash_while_it_is_unused():
    old = dataclasses.make_dataclass("Old", ["value"])
    new = dataclasses.make_dataclass(
        "New", ["value", ("added", float, dataclasses.field(default=0.0, metadata=OPTIONAL))]
    )
    assert fingerprint(old(1)) == fingerprint(new(1)) != fingerprint(new(1, 0.5))


@pytest.mark.parametrize("tap_side", ["hv", "lv"])
def test_a_section_at_any_tap_is_the_one_that_pandapower_makes(tap_side):
    values = {"tap_side": tap_side, "pfe_kw": 30.0, "i0_percent": 0.5, "tap_neutral": 1, "vn_lv_kv": 10.5}
    (changer,) = read_study(substation(1j, tap_pos=3, **values), {"tap_changer": [CHANGER]}).tap_changers
    fixed = read_study(substation(1j, tap_pos=-6.5, tap_changer_type="Ratio", **values)).network
    assert vars(changer.windings[0].section_at(-6.5)) == pytest.approx(vars(fixed.branches[1].sections[0]))
    assert (changer.node, changer.tap_min, changer.tap_max, changer.tap_pos) == (fixed.node_of_bus[0], -9, 9, 3)


@pytest.mark.parametrize(
    ("control", "expected"),
    [
        (lambda net: [DiscreteTapControl(net, index, 1.0, 1.04) for index in net.trafo.index.to_numpy()], (1.02, 0.02)),
        (lambda net: DiscreteTapControl(net, [0, 1], 1.0, 1.04), (1.02, 0.02)),
        (lambda net: ContinuousTapControl(net, [0, 1], 1.03), (1.03, 0)),
        (lambda net: net.update(trafo=net.trafo.assign(autoTap=1, autoTapSide="LV", autoTapSetp=1.025)), (1.025, 0)),
    ],
)
def test_tap_changers_from_the_network(tmp_path, control, expected):
    net = substation(1j, trafos=2)
    control(net)
    ConstControl(net, "load", "p_mw", [0])
    pp.to_json(net, tmp_path / "net.json")
    for source in (net, tmp_path / "net.json"):
        study = read_study(source, {"tap_changers": "from_network"})
        assert [(each.branches, (each.vm_pu, each.band_pu)) for each in study.tap_changers] == [
            (("trafo 0", "trafo 1"), expected)
        ]
        assert not re.search("TapControl|autoTap", notes := " ".join(study.notes)) and "ConstControl" in notes
    ignoring = read_study(tmp_path / "net.json")
    assert re.search("TapControl of trafo 0|autoTap", " ".join(ignoring.notes)) and not ignoring.tap_changers


@pytest.mark.parametrize(
    ("values", "settings", "expected"),
    [
        ({"tap_min": 0, "tap_max": 0}, {}, "trafo 0 has no tap range"),
        ({"tap_step_percent": 0}, {}, "a tap_step_percent other than 0"),
        ({"tap_step_degree": 30}, {}, "shifts the phase"),
        ({"trafos": 2}, {"tap_changer": [CHANGER, CHANGER | {"trafos": ["trafo 1"]}]}, "against each other"),
    ],
)
def test_a_transformer_that_cannot_regulate(values, settings, expected):
    with pytest.raises(hcopt.InputError, match=expected):
        read_study(substation(1j, **values), {"tap_changer": [CHANGER]} | settings)


def test_a_controller_of_the_high_side_is_refused():
    DiscreteTapControl(net := substation(1j), 0, 1.0, 1.04, side="hv")
    with pytest.raises(hcopt.InputError, match="only the low-voltage side can be held"):
        read_study(net, {"tap_changers": "from_network"})


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"tap_changer": [CHANGER | {"vm_pu": 1.06}]}, "1.06 p.u., is outside the limits of bus 0, 0.95 to 1.05"),
        (
            {"tap_changer": [CHANGER | {"trafos": ["line 0"]}]},
            "tap_changer[0].trafos: the network has no trafo 'line 0'",
        ),
        ({"tap_changer": [{"trafos": ["trafo 0"]}]}, "tap_changer[0].vm_pu: is missing"),
        ({"tap_changer": CHANGER}, "write [[tap_changer]]"),
        ({"pv": {"volt_var": [[1.05, 0], [1.0, -0.3]]}}, "must rise in voltage"),
        ({"pv": {"volt_var": [[1.0, 0], [1.05, 0.3]]}}, "must not rise in Q"),
        ({"pv": {"volt_var": [[92, 44], [98, 0]]}}, "voltages from 0 to 2 p.u."),
        ({"pv": {"volt_var": "ieee1547"}}, 'must be "ieee1547-a", "ieee1547-b" or points'),
        ({"pv": {"volt_var": "IEEE1547-A", "power_factor": 0.9}}, "excludes a power_factor"),
        ({"pv": {"max_curtailment": 3}}, "pv.max_curtailment: must be less than 1"),
        ({"limits": {"buses": {9: {"vm_max_pu": 1.0}}}}, "limits.buses.9: the network has no bus 9"),
        ({"limits": {"buses": {1: {"vm_max": 1.0}}}}, "did you mean 'vm_max_pu'"),
        ({"limits": {"buses": {1: {"vm_max_pu": 0.9}}}}, "at bus 1, 3, vm_min_pu, 0.95, is not below"),
        ({"limits": {"branches": {"line 0": 80, "line 00": 90}}}, "is the same as 'line 0'"),
        ({"limits": {"levels": {"0.4": {"vm_max_pu": 1.1}}}}, "the levels are 10, 110"),
        ({"limits": {"levels": {"0": {"4": {"vm_max_pu": 1.1}}}}}, 'in quotes, as "0.4"'),
        ({"faults": {"voltage_change_percent": 2}}, "belongs under [limits]"),
        ({"faults": {"isolation": "switches", "branches": ["switch 1"]}}, "is a closed bus coupler"),
    ],
)
def test_bad_settings_name_their_cause(file, settings, expected):
    with pytest.raises(hcopt.InputError, match=re.escape(expected)):
        read_study(file, settings)


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"tap_changer": [CHANGER | {"vm_pu": 1.045}]}, "reaches beyond its busbar's limits"),
        ({"tap_changer": [CHANGER | {"band_pu": 0.005}]}, "narrower than one tap step"),
        ({"tap_changers": "from_network"}, "has no tap controller"),
        ({"limits": {"from_network": True}, "faults": {"loading_percent": 120}}, "holds after a fault too"),
    ],
)
def test_doubtful_settings_are_noted(file, settings, expected):
    assert expected in " ".join(read_study(file, settings).notes)


def test_a_named_curve():
    curve = read_study("example:ieee33-noon", {"pv": {"volt_var": "ieee1547-b"}}).volt_var
    assert (
        curve
        == read_study("example:ieee33-volt-var").volt_var
        == VoltVar((0.92, 0.98, 1.02, 1.08), (0.44, 0, 0, -0.44))
    )


@pytest.mark.parametrize(
    ("period", "version"),
    [
        (PlanPeriod((), {"line 0": "trafo 0"}), 1),
        (PlanPeriod((), {"line 0": ("line 0", "trafo 0")}), 2),
        (PlanPeriod((), curtailed_mw={1: 0.25}), 2),
    ],
)
def test_a_plan_is_of_format_2_only_where_it_must_be(file, period, version):
    text = (plan := Plan({1: 1.0}, (period,))).to_json()
    assert (json.loads(text)["format"], "curtailed_mw" in text) == (version, bool(period.curtailed_mw))
    assert read_plan(json.loads(text), read_study(file, {"profiles": {"periods": NOON}})) == plan


def test_the_keys_that_init_shows_can_be_switched_on(file, tmp_path):
    hcopt.init(file, path := tmp_path / "study.toml")
    assert read_study(path).faults.isolation == "switches"
    keys = r"voltage_change|max_export|from_network|buses|branches|levels|volt_var|max_curt|\[\[tap|trafos|vm_pu|band"
    path.write_text(re.sub(rf"(?m)^# (?={keys})", "", path.read_text()))
    study = read_study(path)
    assert study.tap_changers and study.volt_var and study.max_curtailment and study.own_limits.vm_max_pu
