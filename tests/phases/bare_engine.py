"""OpenDSS by itself, to take expected values from. It shares no code with hcopt."""

import itertools

import numpy as np
import opendssdirect


class BareEngine:
    def __init__(self, path):
        self.dss = dss = opendssdirect.dss.NewContext()
        dss.Basic.AllowChangeDir(False)
        self.do = dss.Text.Command
        self.do(f'redirect "{path}"')
        self.do("set mode=snapshot maxiterations=100 maxcontroliter=500")
        self.plants, self._numbers = [], itertools.count()

    def settle(self, load, generation=1.0):
        """From neutral, once; and then the controls are off."""
        for regulator in self.dss.RegControls:
            regulator.TapNumber(0)
        for plant in self.dss.PVsystems.AllNames() if self.dss.PVsystems.Count() else ():
            self.do(f"edit pvsystem.{plant} irradiance={generation}")
        self.do(f"set loadmult={load} genmult={generation} controlmode=static")
        assert self.solve()
        self.do("set controlmode=off")
        return self

    def switch(self, name, closed):
        title = name.replace(" ", ".")
        self.do(f"enable {title}")
        for terminal in (1, 2):
            self.do(f"{'close' if closed else 'open'} {title} {terminal}")

    def trip_plants_at(self, dark_nodes):
        for title in self.dss.Circuit.AllElementNames():
            if title.lower().startswith(("pvsystem.", "generator.", "storage.")):
                self.dss.Circuit.SetActiveElement(title)
                bus = self.dss.CktElement.BusNames()[0].split(".")[0]
                if dark_nodes.intersection(f"{bus}.{node}" for node in self.dss.CktElement.NodeOrder()):
                    self.do(f"disable {title}")

    def add_plant(self, site, in_delta=False):
        bus, *phases = site.split(".")
        self.dss.Circuit.SetActiveBus(bus)
        phases = phases or [str(node) for node in self.dss.Bus.Nodes() if node <= 3]
        kv = self.dss.Bus.kVBase() * (3**0.5 if len(phases) > 1 else 1)
        self.plants.append(name := f"generator.new{next(self._numbers)}")
        where = f"bus1={'.'.join([bus, *phases])} phases={len(phases)} conn={'delta' if in_delta else 'wye'}"
        self.do(f"new {name} {where} kv={kv} kw=0 pf=1 vminpu=0.5 vmaxpu=1.5 status=fixed")

    def feed(self, *mw):
        for name, each in zip(self.plants, mw, strict=True):
            self.do(f"edit {name} kw={1000 * each} pf=1")
        return self

    def solve(self):
        """A floating neutral can keep it from its last digits, and no control acts until it converges."""
        for tolerance in (1e-10, 1e-6):
            self.dss.Solution.Convergence(tolerance)
            self.dss.Solution.Solve()
            if self.dss.Solution.Converged():
                return True
        return False

    def voltages_pu(self):
        """Complex, by node."""
        volts = np.array(self.dss.Circuit.AllBusVolts()).view(complex)
        base = np.divide(self.dss.Circuit.AllBusMagPu(), abs(volts), out=np.zeros(len(volts)), where=volts != 0)
        return dict(zip(self.dss.Circuit.AllNodeNames(), volts * base, strict=True))

    def vm_pu(self, names):
        """Of "114.1", or between the phases of "701.1.2"."""
        voltage, found = self.voltages_pu(), []
        for bus, one, *other in (name.split(".") for name in names):
            own = voltage[f"{bus}.{one}"]
            found.append(abs(own - voltage[f"{bus}.{other[0]}"]) / 3**0.5 if other else abs(own))
        return np.array(found)

    def loadings(self):
        """By branch, as a part of `normamps`."""
        found, element = {}, self.dss.CktElement
        for kind, each_of_kind in (("line", self.dss.Lines), ("transformer", self.dss.Transformers)):
            for branch in each_of_kind:
                amps = abs(np.array(element.Currents()).view(complex)).reshape(element.NumTerminals(), -1)
                rated = amps[: 2 if kind == "line" else 1, : element.NumPhases()]
                found[f"{kind} {branch.Name()}"] = rated.max() / element.NormalAmps()
        return found

    def losses_kw(self, branches=None):
        """Of the circuit, or of some of its branches: those in an island have no meaning."""
        if branches is None:
            return self.dss.Circuit.Losses()[0] / 1000
        titles, kw = self.dss.Circuit.AllElementNames(), self.dss.Circuit.AllElementLosses()[::2]
        by_name = {title.lower().replace(".", " ", 1): own for title, own in zip(titles, kw, strict=True)}
        return sum(by_name[name] for name in branches)

    def solve_fed(self, names):
        """Until these voltages stand still, whatever an island does."""
        self.do("set tolerance=1e-10 maxiterations=20")
        self.do("init")
        before = 0.0
        for _ in range(10):
            self.dss.Solution.Solve()
            if abs(before - (before := self.vm_pu(names))).max() < 1e-9:
                break

    def bulk_reader(self, names):
        """A fast function that gives these voltages, and each branch's loading along and against its direction."""
        dss, position = self.dss, {name: at for at, name in enumerate(self.dss.Circuit.AllNodeNames())}
        parts = [name.split(".") for name in names]
        one, other = np.array([(position[f"{b}.{n}"], position[f"{b}.{m[0]}"] if m else -1) for b, n, *m in parts]).T
        base_v = np.divide(dss.Circuit.AllBusVMag(), np.maximum(dss.Circuit.AllBusMagPu(), 1e-30))[one]
        base_v *= np.where(other < 0, 1, 3**0.5)
        rated, amps, first_rated, sending, first_sending, offset = [], [], [], [], [], 0
        branches = dss.PDElements
        for title, ends, wires in zip(
            branches.AllNames(), branches.AllNumTerminals(), branches.AllNumConductors(), strict=True
        ):
            dss.Circuit.SetActiveElement(title)
            kind, start, offset = title.lower().split(".")[0], offset, offset + ends * wires
            if kind in ("line", "transformer") and dss.CktElement.Enabled() and dss.CktElement.NormalAmps() > 0:
                own = [
                    start + end * wires + n
                    for end in range(1 + (kind == "line"))
                    for n in range(dss.CktElement.NumPhases())
                ]
                first_rated.append(len(rated)), first_sending.append(len(sending))
                rated, amps = rated + own, amps + [dss.CktElement.NormalAmps()] * len(own)
                sending += range(start, start + wires)
        rated, amps, sending = np.array(rated), np.array(amps), np.array(sending)
        fast = dss.to_dss_python().ActiveCircuit  # the same engine, with arrays in place of lists

        def read():
            volts = np.append(fast.AllBusVolts.view(complex), 0)
            loading = np.maximum.reduceat(abs(fast.PDElements.AllCurrents.view(complex)[rated]) / amps, first_rated)
            is_along = np.add.reduceat(fast.PDElements.AllPowers[2 * sending], first_sending) >= 0
            return abs(volts[one] - volts[other]) / base_v, loading * is_along, loading * ~is_along

        return read


def bisect(holds, most_mw=50.0):
    low, high = 0.0, most_mw
    while high - low > 1e-5 * high + 1e-7:
        low, high = (middle, high) if holds(middle := (low + high) / 2) else (low, middle)
    return low
