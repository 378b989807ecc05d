"""Made-up OpenDSS feeders: a small one with a tie, and random ones with every kind of element."""

from functools import partial

import numpy as np

CODES = """
New LineCode.three nphases=3 units=km normamps=220 rmatrix=[.46|.16 .47|.15 .16 .46]
~ xmatrix=[.72|.33 .70|.27 .29 .71] cmatrix=[9|-2 9|-1 -2 9]
New LineCode.two nphases=2 units=km normamps=140 rmatrix=[.82|.14 .83] xmatrix=[.84|.29 .83] cmatrix=[8|-2 8]
New LineCode.one nphases=1 units=km normamps=110 rmatrix=[.83] xmatrix=[.84] cmatrix=[7]
"""
BASES = "Set VoltageBases=[69 12.47 0.48 0.208]\nCalcVoltageBases\n"
SUBSTATION = """Clear
New Circuit.made_up basekv=69 pu=1.01 angle=30 bus1=grid mvasc3=900 mvasc1=800
New Transformer.main phases=3 windings=2 buses=[grid head] conns=[delta wye] kvs=[69 12.47] kvas=[9000 9000] xhl=7
"""
TWO_LATERALS = f"""{SUBSTATION}{CODES}
New Line.a1 bus1=head bus2=a1 linecode=three length=3 units=km
New Line.a2 bus1=a1 bus2=a2 linecode=three length=3 units=km
New Line.sa bus1=a2 bus2=a3 switch=yes
New Line.a4 bus1=a3 bus2=a4 linecode=three length=2 units=km
New Line.b1 bus1=head bus2=b1 linecode=three length=2 units=km
New Line.sb bus1=b1 bus2=b2 switch=yes
New Line.b3 bus1=b2 bus2=b3 linecode=three length=1 units=km
New Line.spur bus1=a2.2 bus2=114.2 phases=1 linecode=one length=1.5 units=km
New Line.tie bus1=a4 bus2=b3 switch=yes enabled=no
New Load.a1 bus1=a1 kv=12.47 kw=500 pf=0.95
New Load.a4 bus1=a4.1 phases=1 kv=7.2 kw=250 pf=0.9 model=5
New Load.spur bus1=114.2 phases=1 kv=7.2 kw=150 pf=0.92 model=2
New Load.b3 bus1=b3 conn=delta kv=12.47 kw=700 pf=0.93
{BASES}"""


def random_feeder(seed, buses=14, is_smooth=False):
    """Two feeders from one substation, with ties between them. Its primary buses are n0, n1, and so on.

    If it `is_smooth`, no law jumps and no neutral floats, so that it has one solution even when it loses a phase.
    """
    rng = np.random.default_rng(seed)
    lines, phases, is_regulated = [SUBSTATION, CODES], {"head": (1, 2, 3)}, False
    for number in range(buses):
        bus = f"n{number}"
        same_feeder = [f"n{each}" for each in range(number % 2, number, 2)][-3:]
        parent = rng.choice(same_feeder) if same_feeder else "head"
        own = phases[parent]
        if number >= 6 and rng.random() < 0.4:
            own = tuple(sorted(rng.choice(own, rng.integers(1, len(own) + 1), replace=False).tolist()))
        phases[bus] = own
        if number in (2, 5) and (not is_regulated or rng.random() < 0.5):
            lines.append(_regulator(rng, parent, parent := f"r{number}"))
            is_regulated = True
        lines.append(_line(rng, f"l{number}", parent, bus, own, is_switch=number > 1 and rng.random() < 0.25))
        lines += [_element(rng, f"{bus}x{each}", bus, own, f"l{number}", is_smooth) for each in range(2)]
    for number in range(3):
        one, other = (f"n{2 * rng.integers(1, buses // 2) + side}" for side in (0, 1))
        if (shared := tuple(sorted(set(phases[one]) & set(phases[other])))) and f"bus2={other}." not in lines[-1]:
            opening = rng.choice([" enabled=no", f"\nOpen Line.t{number} 1", f"\nOpen Line.t{number} 2"])
            lines.append(_line(rng, f"t{number}", one, other, shared, is_switch=rng.random() < 0.5) + opening)
    return "\n".join([*lines, BASES])


def _at(bus, phases):
    return ".".join([bus, *map(str, phases)])


def _line(rng, name, one, other, phases, is_switch):
    code = f"linecode={('one', 'two', 'three')[len(phases) - 1]} length={rng.uniform(0.3, 2):.3f} units=km"
    ends = f"bus1={_at(one, phases)} bus2={_at(other, phases)}"
    return f"New Line.{name} phases={len(phases)} {ends} {'switch=yes' if is_switch else code}"


def _regulator(rng, bus, beyond):
    control = f"winding=2 vreg={rng.uniform(120, 123):.1f} band=2 ptratio=60 ctprim=200 r={rng.choice([0, 2])} x=1"
    rest = "kvas=[3000 3000] xhl=0.05 %loadloss=0.01"
    if rng.random() < 0.3:
        return (
            f"New Transformer.{beyond} phases=3 buses=[{bus} {beyond}] kvs=[12.47 12.47] {rest}\n"
            f"New RegControl.{beyond} transformer={beyond} {control} ptphase={rng.integers(1, 4)}"
        )
    return "\n".join(
        f"New Transformer.{beyond}{n} phases=1 buses=[{bus}.{n} {beyond}.{n}] kvs=[7.2 7.2] {rest}\n"
        f"New RegControl.{beyond}{n} transformer={beyond}{n} {control}"
        for n in (1, 2, 3)
    )


def _connection(rng, bus, phases):
    if len(phases) == 3 and rng.random() < 0.5:
        return f"bus1={bus} phases=3 kv=12.47 conn={rng.choice(['wye', 'delta'])}"
    if len(phases) > 1 and rng.random() < 0.3:
        return f"bus1={_at(bus, phases[:2])} phases=1 kv=12.47 conn=delta"
    return f"bus1={bus}.{rng.choice(phases)} phases=1 kv=7.2"


def _any_load(rng, models, name, connection, most_kw):
    model = rng.choice(models)
    more = {4: "cvrwatts=0.8 cvrvars=3", 8: "zipv=[0.3 0.2 0.5 0.6 0.1 0.3 0.6]"}.get(model, "")
    # Models 3, 4, 6 and 7 jump at the ends of their band, where two solutions lie side by side.
    band = "vminpu=0.6 vmaxpu=1.4" if model in (3, 4, 6, 7) else f"vminpu={rng.choice([0.85, 0.95, 1.0])}"
    power = f"kw={rng.uniform(0.2, 1) * most_kw:.1f} pf={rng.uniform(0.85, 1):.2f}"
    status = rng.choice(["variable"] * 6 + ["fixed", "exempt"])
    return f"New Load.{name} {connection} {power} model={model} {more} {band} status={status}"


def _element(rng, name, bus, phases, line, is_smooth):
    load = partial(_any_load, rng, [1, 2, 5] if is_smooth else range(1, 9))
    kind, connection, kw = rng.random(), _connection(rng, bus, phases), rng.uniform(30, 120)
    if kind < 0.5:
        return load(name, connection, 160)
    if kind < 0.6:
        return (
            f"New Transformer.{name} phases=1 windings=3 buses=[{bus}.{phases[0]} {name}.1.0 {name}.0.2] "
            "kvs=[7.2 .12 .12] kvas=[50 50 50] %imag=0.5 %rs=[.6 1.2 1.2] %noloadloss=.2 xhl=2 xht=2 xlt=1.4\n"
            f"{load(name + 'a', f'bus1={name}.1 phases=1 kv=0.12', 12)}\n"
            f"{load(name + 'b', f'bus1={name}.1.2 phases=1 kv=0.24', 20)}"
        )
    if kind < 0.7 and len(phases) == 3:
        high, low = rng.choice(["wye", "delta"], 2)
        neutral = ".1.2.3.4" if (high, low) == ("wye", "delta") and not is_smooth else ""
        return (
            f"New Transformer.{name} buses=[{bus}{neutral} {name}] conns=[{high} {low}] kvs=[12.47 .48] "
            f"kvas=[300 300] xhl=4\n{load(name, f'bus1={name} kv=0.48 conn={low}', 150)}"
        )
    if kind < 0.8:
        control = f"\nNew CapControl.{name} capacitor={name} element=Line.{line} terminal=2 type=voltage ptratio=60"
        return f"New Capacitor.{name} {connection} kvar={kw:.0f}" + rng.choice(["", f"{control} on=118 off=121"])
    if kind < 0.83:
        return f"New Reactor.{name} bus1={bus}.{phases[0]} phases=1 kv=7.2 kvar={kw / 2:.0f}"
    option = rng.choice(["", "balanced=yes", "limitcurrent=yes vminpu=1.02", "vminpu=0.5 vmaxpu=0.8"])
    if kind < 0.91:
        return f"New PVSystem.{name} {connection} pmpp={kw:.0f} kva={kw * 0.9:.0f} pf={rng.choice([1, -0.95])} {option}"
    if kind < 0.96:
        model = f"model={rng.choice([1, 2, 7])} vminpu={rng.choice([0.9, 1.15])}"
        return f"New Generator.{name} {connection} kw={kw:.0f} pf=0.9 {model}"
    state = rng.choice(["idling", "charging", "discharging"])
    return f"New Storage.{name} {connection} kwrated={kw:.0f} kva={kw:.0f} kwhrated=400 %stored=50 state={state}"
