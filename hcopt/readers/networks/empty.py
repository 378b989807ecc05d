"""pandapower's empty net and tables, which are slow to make anew."""

import copy
import functools
from typing import Any

import pandapower as pp
import pandas as pd


def empty_net() -> Any:
    return copy.deepcopy(_empty_net())


def empty_table(name: str) -> pd.DataFrame:
    return _empty_net()[name].copy()


def is_standard_table(name: str) -> bool:
    return isinstance(_empty_net().get(name), pd.DataFrame)


@functools.cache
def _empty_net() -> Any:
    return pp.create_empty_network()
