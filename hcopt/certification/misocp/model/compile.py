"""Building a Pyomo block, and turning it into a part."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn
from scipy import sparse

from hcopt.certification.misocp.program import LOSS, MOST_COLUMNS, ONE, Part, Rows
from hcopt.runtime.clock import Clock

_ITEMS_A_LOOK = 16  # at the clock

Item = TypeVar("Item")

Linear = Any
"""A number, a Pyomo variable, or a linear expression in them."""


class Cone(NamedTuple):
    """x^2 + y^2 <= a * b, where a and b are never negative."""

    x: Linear
    y: Linear
    a: Linear
    b: Linear
    is_limit: bool


class OutOfTime(Exception):
    """A block was left unfinished. Nothing that is proven rests on it."""


def new_block(clock: Clock) -> pyo.Block:
    """Cones and losses are kept as their terms: each solver and file format takes them in a form of its own."""
    block = pyo.Block(concrete=True)
    block.cones, block.losses, block.clock = [], [], clock
    return block


def in_time(block: pyo.Block, items: Iterable[Item]) -> Iterator[Item]:
    """The items, for as long as the block's clock runs."""
    for index, item in enumerate(items):
        if index % _ITEMS_A_LOOK == 0 and block.clock.expired:
            raise OutOfTime
        yield item


def add_variables(block: pyo.Block, name: str, lower: Any, upper: Any, binary: bool = False) -> list[Any]:
    """One variable for each pair of bounds."""
    bounds = np.stack(np.broadcast_arrays(lower, upper), axis=-1).reshape(-1, 2).astype(float).tolist()
    domain = pyo.Binary if binary else pyo.Reals
    block.add_component(name, pyo.Var(range(len(bounds)), domain=domain, bounds=lambda _, at: tuple(bounds[at])))
    return list(block.component(name).values())


def add_family(block: pyo.Block, name: str, relations: Iterable[Any]) -> None:
    """A relation between two numbers is left out: that only ever widens the model."""
    block.add_component(name, family := pyo.ConstraintList())
    for relation in in_time(block, relations):
        if not isinstance(relation, bool | np.bool_):
            family.add(relation)


class Compiler:
    """Gives each variable its column."""

    def __init__(self) -> None:
        self._next = ONE
        self._shared: dict[int, int] = {}
        self._alive: list[pyo.Block] = []  # so that no other variable gets the id of a shared one

    def compile(self, block: pyo.Block, needs: Sequence[Part] = (), shared: bool = False) -> Part:
        """Later blocks may use the variables of one that is `shared`."""
        named, variables = {}, list[Any]()
        for component in block.component_objects(pyo.Var):
            named[component.local_name] = self._next + len(variables) + np.arange(len(component))
            variables += component.values()
        own = {id(variable): self._next + at for at, variable in enumerate(variables)}
        self._next += len(variables)
        if shared:
            self._shared |= own
            self._alive.append(block)

        def column(variable: Linear) -> int:
            if isinstance(variable, int | float):
                return ONE
            return own[id(variable)] if id(variable) in own else self._shared[id(variable)]

        def matrix(expressions: Iterable[Linear]) -> sparse.csr_array:
            first, columns, weights = [0], list[int](), list[float]()
            for expression in in_time(block, expressions):
                terms = generate_standard_repn(expression, quadratic=False)
                if not terms.is_linear():
                    raise ValueError(f"not linear: {expression}")
                columns += map(column, terms.linear_vars)
                weights += terms.linear_coefs
                if terms.constant:
                    columns.append(ONE)
                    weights.append(terms.constant)
                first.append(len(columns))
            arrays = np.array(weights, float), np.array(columns, np.int64), np.array(first)
            return sparse.csr_array(arrays, shape=(len(first) - 1, MOST_COLUMNS))

        rows = in_time(block, block.component_data_objects(pyo.Constraint))
        sides = [row.to_bounded_expression(True) for row in rows]
        return Part(
            columns=np.array(list(own.values()), np.int64),
            lower=np.array([variable.lb for variable in variables], float),
            upper=np.array([variable.ub for variable in variables], float),
            integer=np.array([variable.is_binary() for variable in variables], bool),
            rows=Rows(
                matrix(body for _, body, _ in sides),
                np.array([-np.inf if low is None else low for low, _, _ in sides], float),
                np.array([np.inf if high is None else high for _, _, high in sides], float),
            ),
            cone_terms=matrix(term for cone in block.cones for term in cone[:4]),
            cone_is_limit=np.array([cone.is_limit for cone in block.cones], bool),
            losses=np.array([tuple(map(column, loss)) for loss in block.losses], LOSS),
            named=named,
            needs=tuple(needs),
        )
