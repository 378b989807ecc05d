"""Files to a study, or to all that is wrong with them."""

from hcopt.readers.plan import read_plan
from hcopt.readers.starter import starter_study
from hcopt.readers.study import read_network, read_study
from hcopt.readers.writer import write_study

__all__ = ["read_network", "read_plan", "read_study", "starter_study", "write_study"]
