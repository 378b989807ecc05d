import pandapower as pp
import pytest
from cases import CABLE, demand_mw, feeder, notes, refused, study
from hypothesis import given, settings
from hypothesis import strategies as st
from networks import FEATURES, random_net
from physics import assert_matches_pandapower, solve

from hcopt.readers import read_network, read_study
from hcopt.study import NO_NODE


@settings(derandomize=True, deadline=None, max_examples=8)
@given(st.integers(0, 10_000), st.integers(3, 10))
def test_random_networks_match_pandapower(seed, buses):
    net = random_net(seed, buses)
    assert_matches_pandapower(read_network(net), net)


@pytest.mark.parametrize("without", [(), ("trafo3w", "slack_gen")])
def test_every_feature_at_once_matches_pandapower_and_leaves_the_net_alone(without):
    net = random_net(1, features=FEATURES, without=without)
    before = pp.to_json(net)
    network = read_network(net)
    assert pp.to_json(net) == before
    assert_matches_pandapower(network, net)
    assert_matches_pandapower(network, network.net)


@pytest.mark.parametrize("cut", ["switch", "bus"])
def test_three_winding_transformer_works_on_without_a_winding(cut):
    net = random_net(2, features=["trafo3w", "magnetising", "taps"])
    tertiary = net.trafo3w.lv_bus[0]
    if cut == "switch":
        pp.create_switch(net, tertiary, 0, "t3", closed=False)
    else:
        net.bus.loc[tertiary, "in_service"] = False
    assert_matches_pandapower(read_network(net), net)


def test_the_published_losses_of_the_33_bus_feeder():
    assert solve(read_network("example:ieee33-noon"))[2] == pytest.approx(202.677, abs=0.001)


def test_an_unfed_island_is_noted_and_keeps_its_branches():
    net = feeder()
    pp.create_line_from_parameters(net, 3, 4, in_service=False, **CABLE)
    read = read_study(net)
    assert read.network.unfed_buses == (4,)
    assert read.network.branches[4].sections[0].to_node == NO_NODE
    assert "1 bus (4), with 0.25 MW of load" in notes(read)


def test_a_loop_is_refused_with_its_branches_and_can_be_opened():
    net = feeder()
    net.line["in_service"] = True
    message = refused(net)
    assert all(f"line {index}" in message for index in range(4))
    network = read_network(net, {"open_branches": ["Line 1"]})
    assert [branch.closed for branch in network.branches] == [True, False, True, True]
    assert_matches_pandapower(network, network.net)
    assert net.line.in_service.all()


def test_a_path_between_two_sources_is_a_loop():
    net = feeder()
    pp.create_ext_grid(net, 2)
    assert "closed loop" in refused(net)


def test_a_line_with_one_voltage_at_both_ends_is_no_loop():
    net = feeder()
    net.line["c_nf_per_km"] = 300.0
    pp.create_switch(net, 2, 3, "b")
    pp.create_ext_grid(net, 1)
    read = read_study(net)
    assert_matches_pandapower(read.network, net)
    assert "stay closed: line 0, line 2" in notes(read)
    net.ext_grid.loc[1, "vm_pu"] = 1.01
    assert "closed loop" in refused(net)


def test_a_gen_needs_a_fixed_q():
    net = feeder()
    pp.create_gen(net, 3, 0.4, scaling=0.5)
    assert "gen 0" in refused(net)
    read = read_study(net, {"gen_q_mvar": {0: 0.1}})
    assert demand_mw(read, 3) == pytest.approx([0.1, 0.8])
    equivalent = feeder()
    pp.create_sgen(equivalent, 3, 0.2, 0.1)
    assert_matches_pandapower(read.network, equivalent)
    assert_matches_pandapower(read.network, read.network.net)


def change(table, index, column, value):
    def apply(net):
        net[table][column] = net[table][column].astype(object)
        net[table].loc[index, column] = value

    return apply


@pytest.mark.parametrize(
    ("spoil", "expected"),
    [
        (change("load", 1, "const_z_p_percent", 30.0), "load 1, const_z_p_percent: a voltage-dependent load"),
        (lambda net: pp.create_xward(net, 1, 0, 0, 0, 0, 1, 1, 1), "xward 0: an extended ward"),
        (lambda net: pp.create_impedance(net, 3, 4, 0.1, 0.1, 1), "impedance 0"),
        (lambda net: pp.create_dcline(net, 1, 2, 1, 0, 0, 1, 1), "dcline 0"),
        (lambda net: pp.create_svc(net, 1, 1, -10, 1, 90), "svc 0: a FACTS device"),
        (lambda net: pp.create_ext_grid(net, 0, vm_pu=1.03), "ext_grid 1: is at the same node as ext_grid 0"),
        (lambda net: pp.set_user_pf_options(net, trafo_model="pi"), "user_pf_options, trafo_model"),
        (change("ext_grid", 0, "in_service", False), "no source"),
        (change("line", 2, "r_ohm_per_km", float("nan")), "line 2, r_ohm_per_km: must be a number from 0, not nan"),
        (change("line", 2, "to_bus", 99), "line 2, to_bus: names a bus that the network lacks"),
        (change("load", 0, "p_mw", "much"), "load 0, p_mw: must be a finite number, not 'much'"),
        (change("line", 0, "in_service", None), "line 0, in_service: must be true or false"),
        (lambda net: net.line.drop(columns="length_km", inplace=True), "length_km"),
    ],
)
def test_what_cannot_be_modelled_is_refused_by_name(spoil, expected):
    net = feeder()
    spoil(net)
    assert expected in refused(net)


def test_parallel_transformers_must_shift_alike_and_switch_as_one():
    net = random_net(0, features=["parallel_transformers"])
    assert "trafo 0 switches as one with trafo 1" in refused(net, switching={"branches": ["trafo 0"]})
    net.trafo.loc[1, "shift_degree"] = 150
    assert "trafo 1: is parallel to trafo 0 with another phase shift" in refused(net)


def test_a_three_winding_transformer_faults_but_does_not_switch():
    net = random_net(0, features=["trafo3w"])
    assert "trafo3w 0" in read_study(net, {"faults": {"branches": "all"}}).faults.branches
    assert "trafo3w 0 cannot switch" in refused(net, switching={"branches": ["trafo3w 0"]})


def test_the_default_switching_set():
    assert study().switching.branches == {"line 0", "line 1", "line 2", "line 3"}
    net = feeder()
    net.line["in_service"] = True
    pp.create_switch(net, 3, 3, "l", closed=False)
    assert len(read_study(net).switching.branches) == 4  # only the tie has a switch
    pp.create_switch(net, 1, 1, "l")
    assert read_study(net).switching.branches == {"line 1", "line 3"}


def test_ties_that_are_couplers():
    net = feeder()
    pp.create_switch(net, 1, 3, "b", closed=False)
    assert "never close: switch 0" in notes(read_study(net))
    assert read_study(net, {"switching": {"branches": "switched"}}).switching.branches == {"switch 0"}
    assert len(read_study(net, {"switching": {"branches": "all"}}).switching.branches) == 5


def test_missing_ratings_and_idle_taps_are_noted():
    net = random_net(0, features=["taps"])
    net.line.loc[[0, 1], "max_i_ka"] = [0.0, 99999.0]
    net.trafo["tap_changer_type"] = None
    read = read_study(net)
    assert read.network.branches[0].sections[0].from_rating_pu == float("inf")
    for expected in ("missing for line 0", "line 1 is missing or looks like a placeholder", "tap_pos is ignored"):
        assert expected in notes(read)
