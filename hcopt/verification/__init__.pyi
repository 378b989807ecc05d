from .breach import Breach as Breach
from .rules import broken_rules as broken_rules
from .staging import Stage as Stage
from .topology import Topologies as Topologies
