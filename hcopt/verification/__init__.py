"""A second opinion on a plan: the rules written once more, and pandapower's power flow in place of hcopt's own."""

from hcopt.verification.breach import Breach
from hcopt.verification.replay import replay
from hcopt.verification.rules import broken_rules
from hcopt.verification.staging import Stage
from hcopt.verification.topology import Topologies

__all__ = ["Breach", "Stage", "Topologies", "broken_rules", "replay"]
