"""Upper bounds from the paper's mixed-integer cone program. docs/misocp.md says why they are valid."""

from hcopt.certification.misocp.export import write_model
from hcopt.certification.misocp.proof import prove_with_misocp
from hcopt.certification.misocp.relaxation import relaxation_bound
from hcopt.certification.misocp.solvers import require_solver

__all__ = ["prove_with_misocp", "relaxation_bound", "require_solver", "write_model"]
