"""A proof so far, in a file, so that a later run goes on from it."""

import dataclasses
import hashlib
import io
import json
import os
import time
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from hcopt.arrays import Ints
from hcopt.certification.families.frontier import Frontier
from hcopt.certification.ledger import Ledger
from hcopt.errors import refusal
from hcopt.files import require_writable, write_atomically
from hcopt.states import Operation

CHECKPOINT_FORMAT = 1
WHOLE = "whole"
"""The name of the study's own space of topologies. The ladder's steps have others."""

_KIND = "hcopt checkpoint"
_EVERY_S = 5.0
_SAVING_SHARE = 0.05  # of the time
_PLAN_FIELDS = tuple(field.name for field in dataclasses.fields(Operation))


class Checkpoint:
    """Keeps ledgers and frontiers by name. With no path it keeps nothing."""

    def __init__(self, path: str | os.PathLike[str] | None = None, inputs_sha256: str = "") -> None:
        self._path = None if path is None else Path(path)
        self._index: dict[str, Any] = {"kind": _KIND, "format": CHECKPOINT_FORMAT, "inputs_sha256": inputs_sha256}
        self._arrays: dict[str, np.ndarray] = {}
        self._ledgers: dict[str, Ledger] = {}
        self._frontiers: dict[str, Frontier] = {}
        self._due_s = 0.0
        if self._path is not None:
            require_writable(self._path)
            if self._path.exists() and self._path.stat().st_size:
                self._read(self._path)

    def plan(self, name: str) -> Operation | None:
        if f"{name}.slot" not in self._arrays:
            return None
        return Operation(*(self._arrays[f"{name}.{field}"] for field in _PLAN_FIELDS))

    def periods(self, critical: Ints) -> Ints:
        """The periods that the proof began with, which it must keep; at first, these."""
        return self._arrays.setdefault("periods", critical)

    def keep_ledger(self, name: str, ledger: Ledger) -> None:
        """Give it the bound that was saved, and save it from now on."""
        if name in self._index.setdefault("bounds", {}):
            bound_mw, source = self._index["bounds"][name]
            ledger.prove(float(bound_mw), source)
        self._ledgers[name] = ledger

    def keep_frontier(self, name: str, frontier: Frontier) -> None:
        """Bring a new frontier to where it stood, and save it from now on."""
        if self._path is None:
            return
        # Bounds are kept by position, which means something only for the very same families.
        links = frontier.skeletons.chains.edge.tobytes()
        name = f"{name}.{hashlib.sha256(links + frontier.families.tobytes()).hexdigest()[:16]}"
        if f"{name}.splits" in self._arrays:
            for index, link in self._arrays[f"{name}.splits"].tolist():
                frontier.split(index, link)
            frontier.bound_mw[:], frontier.nodes[:] = self._arrays[f"{name}.bound_mw"], self._arrays[f"{name}.nodes"]
        self._frontiers[name] = frontier

    def save_if_due(self) -> None:
        if time.monotonic() >= self._due_s:
            self.save()

    def save(self) -> None:
        if self._path is None:
            return
        began_s, arrays = time.monotonic(), self._arrays
        for name, ledger in self._ledgers.items():
            self._index["bounds"][name] = repr(float(ledger.bound_mw)), ledger.bound_source
            if ledger.best is not None:
                arrays |= {f"{name}.{field}": getattr(ledger.best, field) for field in _PLAN_FIELDS}
        for name, frontier in self._frontiers.items():
            arrays[f"{name}.splits"] = np.array(frontier.splits, np.int64).reshape(-1, 2)
            arrays[f"{name}.bound_mw"], arrays[f"{name}.nodes"] = frontier.bound_mw, frontier.nodes
        content: dict[str, Any] = {"index": np.array(json.dumps(self._index)), **arrays}
        np.savez_compressed(file := io.BytesIO(), **content)
        write_atomically(self._path, file.getvalue())
        self._due_s = began_s + max(_EVERY_S, (time.monotonic() - began_s) / _SAVING_SHARE)

    def _read(self, path: Path) -> None:
        try:
            with np.lib.npyio.NpzFile(io.BytesIO(path.read_bytes()), allow_pickle=False) as file:
                arrays = dict(file)
            index = json.loads(str(arrays.pop("index")))
            is_ours = index["kind"] == _KIND
        except (OSError, EOFError, ValueError, KeyError, TypeError, zipfile.BadZipFile, zlib.error):
            is_ours = False
        if not is_ours:
            raise refusal(str(path), "", "is not a checkpoint of hcopt, or is damaged; name another file")
        if index["format"] != CHECKPOINT_FORMAT:
            raise refusal(str(path), "", f"is a checkpoint of format {index['format']}, which needs a newer hcopt")
        if index["inputs_sha256"] != self._index["inputs_sha256"]:
            cause = "is the checkpoint of another study, or of this one before it changed; name another file"
            raise refusal(str(path), "", cause)
        self._index, self._arrays = index, arrays
