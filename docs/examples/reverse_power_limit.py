"""A limit in one file: a transformer may carry only 60 % of its rating upwards, or 80 % after a fault."""

from collections.abc import Iterator

from hcopt.states.criteria import CRITERIA, Limit
from hcopt.states.limits import REVERSE_LOADING
from hcopt.study import Study


def reverse_power(study: Study) -> Iterator[Limit]:
    transformers = [branch.name for branch in study.network.branches if branch.kind == "trafo"]
    yield Limit(REVERSE_LOADING, transformers, normal=60.0, after_fault=80.0)


CRITERIA.append(reverse_power)
