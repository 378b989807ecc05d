"""The proof's kernels are needed only after the screen, so on a first run another process compiles them meanwhile.

That process runs this module. It leaves the kernels in the cache, where this one finds them.
"""

import subprocess
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from hcopt.allocation.resources import Resources
from hcopt.certification.families.branch import Batch, advance
from hcopt.certification.families.prover import bounding_controls
from hcopt.certification.families.skeletons import Skeletons
from hcopt.certification.families.workspace import empty_workspace
from hcopt.kernels.cores import thread_count
from hcopt.kernels.jit import is_compiled
from hcopt.kernels.machine_code import start_python
from hcopt.readers import read_study
from hcopt.runtime.clock import waiting_for_a_compile
from hcopt.states import CompiledStudy
from hcopt.study import Study


@contextmanager
def proof_compiled_ahead(is_wanted: Callable[[], bool], threads: int | None) -> Iterator[Callable[[], None]]:
    """Gives a function that waits for them."""
    is_worth_it = thread_count(threads) > 1 and not is_compiled(advance) and is_wanted()
    process = start_python(["-m", __name__], subprocess.DEVNULL) if is_worth_it else None

    def wait() -> None:
        if process is not None and process.poll() is None:
            with waiting_for_a_compile():
                process.wait()

    try:
        yield wait
    finally:
        if process is not None:
            process.kill()
            process.wait()


def _compile() -> None:
    """Every study's arrays have the same types."""
    study = read_study("example:ieee33-noon")
    assert isinstance(study, Study)
    system, periods = CompiledStudy(study), np.zeros(1, np.int64)
    controls, skeletons = bounding_controls(Resources(system), periods), Skeletons(system.grid)
    work = empty_workspace(system.cases(periods), controls, skeletons.chains, len(controls.upper), np.zeros(1, bool))
    advance(work, Batch(np.zeros((0, 1, 2), np.int64), np.zeros(0), periods, periods, periods), 0.0, 0, 0.0)


if __name__ == "__main__":
    _compile()
