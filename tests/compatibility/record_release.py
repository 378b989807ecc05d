"""Fill `saved/out/` and `saved/surface.json` with what release 4c18288 writes. There should be no need to run it again.

git worktree add ../release 4c18288
PYTHONPATH=../release python tests/compatibility/record_release.py
"""

import json
import os
import shutil
from pathlib import Path

from released_program import run_commands, run_functions
from surface import surface

from hcopt.batching.cluster import local_cluster
from hcopt.ranker.model_file import shipped_model

if __name__ == "__main__":
    os.chdir(Path(__file__).with_name("saved"))
    shutil.rmtree("out", ignore_errors=True)
    shutil.copy(shipped_model(), "start.safetensors")
    with local_cluster(1) as cluster:
        run_commands(cluster.scheduler_address)
    run_functions()
    Path("surface.json").write_text(json.dumps(surface()) + "\n")
    Path("start.safetensors").unlink()
    for path in [*Path("out").rglob("*.html"), *Path("out").glob("model.*")]:  # large, and never read again
        path.write_text(path.read_text(encoding="utf-8")[:200], encoding="utf-8")
