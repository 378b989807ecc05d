"""Files to a study, or to all that is wrong with them."""

from hcopt.readers.study import read_network, read_study

__all__ = ["read_network", "read_study"]
