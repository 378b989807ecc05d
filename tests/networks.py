"""Seeded small radial pandapower nets with ties, and with what real networks have."""

import copy
import functools

import numpy as np
import pandapower as pp

FEATURES = (
    "transformer",  # the grid is behind a 110/20 kV transformer
    "taps",
    "shift",
    "magnetising",
    "parallel_transformers",
    "low_voltage",  # a 20/0.4 kV transformer with a load
    "trafo3w",
    "sources",  # a second external grid with a feeder of its own
    "slack_gen",
    "charging",
    "shunts",
    "parallel_rows",
    "parallel_circuits",  # `parallel` above 1
    "derating",
    "closed_couplers",
    "open_couplers",
    "coupler_impedance",
    "line_switches",  # on some lines; ties are then open at one end or both, rather than out of service
    "scaling",
    "sgens",
    "storage",
    "other_injections",  # a motor, a ward and an asymmetric load
    "out_of_service",  # elements
    "dead_buses",  # out of service, at the end of a line and of a transformer
    "island",
    "base_power",
    "shuffled",  # indices with gaps, and rows in any order
)
KV = 20.0


def random_net(seed, buses=8, ties=2, features=None, without=(), binds=None, reach=3):
    """A net whose 20 kV tree has `buses` buses (3 or more) and up to `ties` ties; some features add buses.

    `features` names those of `FEATURES` to have; `()` gives lines and loads alone, and None lets the seed choose.
    `without` takes some away. `binds` is "voltage" (long, strong lines), "current" (short, thin ones) or None, by seed.
    A bus hangs from one of the `reach` before it, so a short reach makes long chains.
    The same arguments with and without "shuffled" give the same network; each bus's name says which it is.
    """
    rng = np.random.default_rng(seed)
    by_seed = {feature for feature in FEATURES if rng.random() < 0.35}
    chosen = (by_seed if features is None else set(features)) - set(without)
    if unknown := (chosen | set(without)) - set(FEATURES):
        raise ValueError(f"unknown features: {sorted(unknown)}")
    binds_by_seed = rng.choice(["voltage", "current"])
    net = _Builder(rng, chosen, binds or binds_by_seed, buses, reach).build(ties)
    return shuffled(net, seed) if "shuffled" in chosen else net


def shuffled(net, seed):
    """A copy with other indices and another order of rows. Buses and branches keep their names."""
    rng, net = np.random.default_rng(seed), copy.deepcopy(net)
    tables = [name for name in net if hasattr(net[name], "columns") and len(net[name]) and not name.startswith("res_")]
    new = {
        name: dict(zip(net[name].index, rng.permutation(5 * len(net[name])).tolist(), strict=False)) for name in tables
    }
    element_table = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}
    if len(net.switch):
        net.switch["element"] = [new[element_table[s.et]][s.element] for s in net.switch.itertuples()]
    for name in tables:
        for column in {"bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus"} & set(net[name].columns):
            net[name][column] = net[name][column].map(new["bus"])
        net[name] = net[name].rename(index=new[name]).iloc[rng.permutation(len(net[name]))].copy()
    return net


@functools.cache
def _empty_net():
    return pp.create_empty_network(add_stdtypes=False)


class _Builder:
    def __init__(self, rng, features, binds, size, reach):
        self.rng, self.features, self.binds, self.size, self.reach = rng, features, binds, size, reach
        self.net = copy.deepcopy(_empty_net())
        self.net.sn_mva = 25.0 if self.has("base_power") else 1.0
        self.tree = [self.bus() for _ in range(size)]
        self.joined = set()

    def build(self, ties):
        self.add_substation()
        self.add_tree()
        self.add_ties(ties)
        self.add_injections()
        self.add_spurs()
        self.add_unused_parts()
        for kind in ("bus", "line", "trafo", "trafo3w", "switch"):
            self.net[kind]["name"] = [f"{kind}-{index}" for index in self.net[kind].index]
        return self.net

    def has(self, *features):
        return not self.features.isdisjoint(features)

    def sometimes(self, feature, chance=0.3):
        return self.has(feature) and self.rng.random() < chance

    def any_bus(self):
        return int(self.rng.choice(self.tree[1:]))

    def bus(self, vn_kv=KV, **options):
        return int(pp.create_bus(self.net, vn_kv, **options))

    def load(self, bus, share=1.0, **options):
        p_mw = share * self.rng.uniform(1.0, 4.0) / self.size
        scaling = self.rng.uniform(0.5, 1.2) if self.has("scaling") else 1.0
        pp.create_load(self.net, bus, p_mw, p_mw * self.rng.uniform(0.1, 0.4), scaling=scaling, **options)

    def line(self, first, second, **options):
        rng, long = self.rng, self.binds == "voltage"
        self.joined.add(frozenset((first, second)))
        return pp.create_line_from_parameters(
            self.net,
            *rng.permutation([first, second]).tolist(),
            length_km=rng.uniform(2.0, 5.0) * min(1.0, 8 / self.size) if long else rng.uniform(0.3, 1.2),
            r_ohm_per_km=rng.uniform(0.25, 0.6),
            x_ohm_per_km=rng.uniform(0.1, 0.4),
            c_nf_per_km=rng.uniform(100, 300) if self.has("charging") else 0.0,
            g_us_per_km=1.0 if self.sometimes("charging") else 0.0,
            max_i_ka=rng.uniform(0.5, 0.7) if long else rng.uniform(0.11, 0.18),
            df=0.85 if self.sometimes("derating") else 1.0,
            parallel=2 if self.sometimes("parallel_circuits") else 1,
            **options,
        )

    def transformer_options(self, sn_mva, sides):
        options = {"pfe_kw": 0.0, "i0_percent": 0.0}
        if self.has("magnetising"):
            options = {"pfe_kw": 0.8 * sn_mva, "i0_percent": 0.3}
        if self.has("taps"):
            options |= {"tap_side": str(self.rng.choice(sides)), "tap_pos": int(self.rng.choice([-1, 1]))}
            options |= {"tap_neutral": 0, "tap_min": -9, "tap_max": 9, "tap_step_percent": 1.25}
            options |= {"tap_changer_type": "Ratio"}
        return options

    def transformer(self, high, low, sn_mva):
        return pp.create_transformer_from_parameters(
            self.net,
            high,
            low,
            sn_mva,
            vn_hv_kv=self.net.bus.vn_kv[high],
            vn_lv_kv=self.net.bus.vn_kv[low] * (1.01 if self.has("taps") else 1.0),
            vkr_percent=0.4,
            vk_percent=self.rng.uniform(6, 12),
            shift_degree=150 if self.has("shift") else 0,
            df=0.9 if self.sometimes("derating") else 1.0,
            parallel=2 if self.sometimes("parallel_circuits") else 1,
            **self.transformer_options(sn_mva, ["hv", "lv"]),
        )

    def add_substation(self):
        net, grid_bus = self.net, self.tree[0]
        if self.has("transformer", "taps", "shift", "magnetising", "parallel_transformers", "trafo3w"):
            grid_bus = self.bus(110.0)
        if self.has("trafo3w"):
            tertiary = self.bus(10.0)
            self.load(tertiary)
            pp.create_transformer3w_from_parameters(
                net,
                *(grid_bus, self.tree[0], tertiary),
                *(110.0, 20.1, 10.1),
                *(25.0, 20.0, 10.0),
                *(10.4, 9.0, 11.0),
                *(0.28, 0.32, 0.35),
                shift_lv_degree=150 if self.has("shift") else 0,
                **self.transformer_options(25.0, ["hv", "mv", "lv"]),
            )
        elif grid_bus != self.tree[0]:
            for _ in range(1 + self.has("parallel_transformers")):
                self.transformer(grid_bus, self.tree[0], 25.0)
        vm_pu = self.rng.uniform(1.0, 1.02)
        if self.has("slack_gen"):
            pp.create_gen(net, grid_bus, 0.0, vm_pu=vm_pu, slack=True)
        else:
            pp.create_ext_grid(net, grid_bus, vm_pu=vm_pu)

    def add_tree(self):
        for position, bus in enumerate(self.tree[1:], start=1):
            if self.has("sources") and position == (self.size + 1) // 2:
                pp.create_ext_grid(self.net, bus, vm_pu=self.rng.uniform(1.0, 1.02))
                continue
            parent = self.tree[self.rng.integers(max(0, position - self.reach), position)]
            lines = [self.line(parent, bus) for _ in range(1 + self.sometimes("parallel_rows"))]
            if self.sometimes("line_switches", 0.7):
                for line in lines:
                    pp.create_switch(self.net, parent, line, "l")

    def add_ties(self, ties):
        pairs = [(a, b) for a in self.tree for b in self.tree[a + 1 :] if frozenset((a, b)) not in self.joined]
        for number, position in enumerate(self.rng.permutation(len(pairs))[:ties]):
            first, second = pairs[position]
            if self.has("open_couplers") and number % 2 == 0:
                z_ohm = 0.2 if self.has("coupler_impedance") else 0.0
                pp.create_switch(self.net, first, second, "b", closed=False, z_ohm=z_ohm)
            elif self.has("line_switches"):
                line = self.line(first, second)
                pp.create_switch(self.net, first, line, "l", closed=self.rng.random() < 0.7)
                pp.create_switch(self.net, second, line, "l", closed=False)
            else:
                self.line(first, second, in_service=False)

    def add_injections(self):
        net, rng = self.net, self.rng
        for bus in self.tree[1:]:
            self.load(bus)
        scaling = 0.8 if self.has("scaling") else 1.0
        for _ in range(2 * self.has("sgens")):
            pp.create_sgen(net, self.any_bus(), rng.uniform(0.1, 0.6), rng.uniform(-0.1, 0.1), scaling=scaling)
        if self.has("storage"):
            pp.create_storage(net, self.any_bus(), rng.uniform(-0.3, 0.3), 1.0, q_mvar=0.05, scaling=scaling)
        if self.has("shunts"):
            pp.create_shunt(net, self.any_bus(), rng.uniform(-0.2, 0.1), p_mw=0.005, vn_kv=21.0, step=2, max_step=3)
        if self.has("other_injections"):
            pp.create_motor(net, self.any_bus(), 0.1, 0.85, efficiency_percent=92, loading_percent=70, scaling=scaling)
            pp.create_ward(net, self.any_bus(), ps_mw=0.05, qs_mvar=0.02, pz_mw=0.03, qz_mvar=0.01)
            pp.create_asymmetric_load(net, self.any_bus(), p_a_mw=0.03, p_b_mw=0.01, q_c_mvar=0.01, scaling=scaling)

    def add_spurs(self):
        if self.has("low_voltage"):
            self.load(bus := self.bus(0.4), share=0.3)
            self.transformer(self.any_bus(), bus, 1.6)
        if self.has("closed_couplers"):
            self.load(bus := self.bus())
            pp.create_switch(self.net, self.any_bus(), bus, "b")
            self.load(beyond := self.bus())
            self.line(bus, beyond)
        if self.has("coupler_impedance"):
            self.load(bus := self.bus())
            pp.create_switch(self.net, self.any_bus(), bus, "b", z_ohm=0.3)

    def add_unused_parts(self):
        if self.has("out_of_service"):
            self.load(self.any_bus(), in_service=False)
            pp.create_sgen(self.net, self.any_bus(), 5.0, in_service=False)
            pp.create_gen(self.net, self.any_bus(), 5.0, in_service=False)
            pp.create_ext_grid(self.net, self.any_bus(), in_service=False)
        if self.has("dead_buses"):
            self.load(bus := self.bus(in_service=False))
            self.line(self.any_bus(), bus)
            self.line(self.any_bus(), self.bus(in_service=False), in_service=False)
            self.transformer(self.any_bus(), self.bus(0.4, in_service=False), 0.63)
        if self.has("island"):
            near, far = self.bus(), self.bus()
            self.load(far)
            self.line(near, far)
            pp.create_switch(self.net, near, self.line(self.any_bus(), near), "l", closed=False)
