"""Small OpenDSS feeders for the tests of `verify`, the pages and `init`."""

from pathlib import Path

import hcopt

SOURCE = "Clear\nNew Circuit.c basekv=10 bus1=head r1=1e-7 x1=1e-7 r0=1e-7 x0=1e-7\n"
BASES = "Set voltagebases=[10 0.4 0.208]\nCalcvoltagebases\n"
NOON = {"periods": [{"time": "12:00", "load": 1.0, "pv": 1.0}]}

# head -in- a -reg- r -upper- b -sw- c -far- d ~tie~ f -low- e -out- head, with a fused lateral and a house at b,
# and a mill with no ground at e.
HILLSIDE = (
    """\
Clear
New Circuit.hillside basekv=10 bus1=head pu=1.01 r1=0.05 x1=0.4 r0=0.05 x0=0.4
New Linecode.wire r1=0.5 x1=0.4 r0=0.9 x0=1.2 c1=10 c0=5 units=km normamps=300
New Linecode.spur nphases=1 rmatrix=[0.9] xmatrix=[0.5] cmatrix=[5] units=km normamps=100
New Loadshape.day npts=3 interval=8 mult=[0.3 1 0.6]
New Loadshape.sun npts=3 interval=8 mult=[0.4 1 0]
New Line.in bus1=head bus2=a linecode=wire length=2 units=km
New Transformer.reg buses=[a r] kvs=[10 10] kvas=[6000 6000] xhl=0.1 %loadloss=0.01
New RegControl.reg transformer=reg winding=2 vreg=122 band=2 ptratio=48.11 ctprim=300 r=1 x=0.5
New Line.upper bus1=r bus2=b linecode=wire length=3000 units=m
New Line.sw bus1=b bus2=c switch=yes
New Line.far bus1=c bus2=d linecode=wire length=4
New Line.out bus1=head bus2=e linecode=wire length=1 units=mi
New Line.low bus1=e bus2=f linecode=wire length=3 units=km
New Line.tie bus1=d bus2=f linecode=wire length=0.5 units=km
New Line.lateral phases=1 bus1=b.3 bus2=g.3 linecode=spur length=1 units=km
New Line.back phases=1 bus1=f.3 bus2=g.3 linecode=spur length=2 units=km enabled=no
New Line.stray phases=1 bus1=f.1 bus2=g.1 linecode=spur length=2 units=km enabled=no
New Transformer.house phases=1 windings=3 buses=[g.3.0 h.1.0 h.0.2] kvs=[5.774 0.12 0.12] kvas=[50 50 50]
~ xhl=2 xht=2 xlt=1.4
New Transformer.mill buses=[e m] conns=[delta delta] kvs=[10 0.4] kvas=[500 500] xhl=4
New Load.b bus1=b kv=10 kw=500 pf=0.95 yearly=day
New Load.d bus1=d kv=10 kw=400 pf=0.95 model=2 yearly=day
New Load.f bus1=f.1 phases=1 kv=5.774 kw=200 pf=0.95 yearly=day
New Load.h bus1=h.1.2 phases=1 kv=0.24 kw=20 pf=0.95
New Load.m bus1=m conn=delta kv=0.4 kw=150 pf=0.9
New Capacitor.bank bus1=d kv=10 kvar=200
New CapControl.bank capacitor=bank element=line.far type=current ctratio=1 onsetting=18 offsetting=9
New PVSystem.roof bus1=f kv=10 kva=120 pmpp=100 yearly=sun
New Generator.weir bus1=c kv=10 kw=60 pf=1
Open Line.tie 2
"""
    + BASES
)
SWITCHABLE = ["line sw", "line low", "line tie", "line back", "line stray"]
AS_BUILT = ["line tie", "line back", "line stray"]


def line(name, start, end, ohms, amps=1000, more=""):
    """Three phases that do not act on one another."""
    impedance = f"r1={ohms.real} r0={ohms.real} x1={ohms.imag} x0={ohms.imag} c1=0 c0=0"
    return f"New Line.{name} bus1={start} bus2={end} {impedance} length=1 normamps={amps} {more}\n"


def feeder_file(folder, text):
    (path := Path(folder) / "master.dss").write_text(text)
    return path


def feeder_study(folder, text, **settings):
    return hcopt.load_study(feeder_file(folder, text), settings)


def plan_of(study, pv_mw, opened=(), restorations=None, **more):
    period = {"open": list(opened), "restorations": restorations or {}, **more}
    return {"pv_mw": pv_mw, "periods": [period] * len(study.horizon)}


def opendss_pu(text, *commands):
    """By node, from a bare OpenDSS."""
    from opendssdirect import dss

    engine = dss.NewContext()
    for command in [*text.splitlines(), "set tolerance=1e-9 maxiterations=200 maxcontroliter=2000", *commands, "solve"]:
        engine.Text.Command(command)
    assert engine.Solution.Converged()
    return dict(zip(engine.Circuit.AllNodeNames(), engine.Circuit.AllBusMagPu(), strict=True))
