"""Every bus through every case."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass
from functools import partial
from threading import Event

import numpy as np

from hcopt.errors import NoPlanError
from hcopt.flow.grid import NO_FAULT
from hcopt.kernels.cores import thread_count
from hcopt.screening.as_built import operation_as_built
from hcopt.screening.capacity_map.reach import Plants, empty_plants, lower_capacities
from hcopt.screening.swings import SunnyPeriods, sunny_chunks, telling_periods
from hcopt.states import CompiledStudy, check
from hcopt.states.evaluation import make_space
from hcopt.states.wording import describe_failure, limit_words
from hcopt.study.network import BusLabel

NODES_SOLVED_A_CALL = 20_000_000  # a second at the most, after which Ctrl-C is heard
_PROGRESS_EVERY_S = 0.2


@dataclass(frozen=True)
class BusCapacity:
    """Where nothing limits a bus, its capacity is infinite, `limit` says why, and it has no period."""

    bus: BusLabel
    capacity_mw: float
    limit: str  # such as "high voltage at bus 17", "loading at line 3" or "voltage collapse"
    period: int | None
    fault: str | None


def survey(
    system: CompiledStudy, threads: int | None, progress: Callable[[int, int], None] | None = None
) -> tuple[BusCapacity, ...]:
    """Raises `NoPlanError` if strict limits are broken with no new PV. `progress` is told cases done and in all."""
    require_holds_without_pv(system, threads)
    network, each = system.study.network, system.cases_per_period
    nodes = np.array([node for node, buses in enumerate(network.node_buses) if buses])
    count = min(thread_count(threads), len(nodes))
    shares = [empty_plants(nodes[first::count].copy(), network.node_count) for first in range(count)]
    # In a random order few cases are worse than all before them, and only those need a search.
    rng = np.random.default_rng(0)
    # Under volt-var, less sun with as much reactive power is not a smaller plant.
    differences = [system.study.horizon.pv] if system.study.volt_var else []
    periods, faults = telling_periods(system, rng, *differences), np.append(0, 1 + rng.permutation(each - 1))
    stride = max(1, NODES_SOLVED_A_CALL // (len(shares[0].node) * network.node_count))
    done, stop = [0] * count, Event()

    def lower_share(index: int, sunny: SunnyPeriods) -> None:
        slot = np.zeros_like(sunny.period)
        space = make_space(sunny.cases, system.grid.graph.built[None], slot)
        order = (each * np.arange(len(slot))[:, None] + faults).ravel()
        for first in range(0, len(order), stride):
            if stop.is_set():
                return
            part = order[first : first + stride]
            lower_capacities(sunny, space, shares[index], part)
            done[index] += len(part)

    def tell() -> None:
        if progress:
            progress(min(done), len(periods) * each)

    for sunny in sunny_chunks(system, periods):
        run_on_threads([partial(lower_share, index, sunny) for index in range(count)], count, stop, tell)
    return tuple(sorted((row for plants in shares for row in _rows(system, plants)), key=lambda row: row.bus))


def run_on_threads(tasks: Iterable[Callable[[], None]], count: int, stop: Event, tell: Callable[[], None]) -> None:
    """Call `tell` every so often. After Ctrl-C or an error, `stop` is set for the tasks to see."""
    with ThreadPoolExecutor(count) as pool:
        try:
            running = {pool.submit(task) for task in tasks}
            while running:
                ended, running = wait(running, _PROGRESS_EVERY_S)
                for call in ended:
                    call.result()
                tell()
        except BaseException:
            stop.set()
            raise


def require_holds_without_pv(system: CompiledStudy, threads: int | None) -> None:
    study = system.study
    if study.tolerate_existing:  # then whatever is broken as built is allowed
        return
    verdict = check(system, operation_as_built(system), threads=threads)
    if not verdict.holds:
        raise NoPlanError(
            f"{study.name}: no bus has any capacity, as the network fails with no new PV: "
            f'{describe_failure(system, verdict)}. To allow for that, set existing_violations = "tolerate".'
        )


def _rows(system: CompiledStudy, plants: Plants) -> Iterator[BusCapacity]:
    network = system.study.network
    sources = {network.busbar[source.node] for source in network.sources}
    columns = plants.node, plants.capacity_mw, plants.period, plants.fault, plants.limit
    for node, capacity_mw, period, fault, limit in zip(*(column.tolist() for column in columns), strict=True):
        if period >= 0:
            words = limit_words(system, limit)
        elif network.busbar[node] in sources:
            words = "none: the bus is a source"
        else:
            words = "none: no period has sun" if system.study.horizon.pv.max() <= 0 else "none: no limit is reached"
        fault_name = None if fault == NO_FAULT else system.wiring.fault_name(fault)
        for bus in network.node_buses[node]:
            yield BusCapacity(bus, capacity_mw, words, period if period >= 0 else None, fault_name)
