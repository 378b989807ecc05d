"""A proof so far, in a file, so that a later run goes on from it."""

import hashlib
import io
import json
import logging
import os
import threading
import time
from pathlib import Path
from typing import Any

import numpy as np

from hcopt.certification.bounds import Bounds
from hcopt.certification.families.frontier import Frontier
from hcopt.devices import DEVICE_KINDS
from hcopt.errors import InputError, refusal
from hcopt.numerics.arrays import Ints
from hcopt.runtime.files import require_writable, write_atomically
from hcopt.states import Operation
from hcopt.study.fingerprint import fingerprint

CHECKPOINT_FORMAT = 1
WHOLE = "whole"
"""The name of the study's own space of topologies. The ladder's steps have others."""

_KIND = "hcopt checkpoint"
_EVERY_S = 5.0
_SAVING_SHARE = 0.05  # of the time
_PLAN_FIELDS = "capacity_mw", "topologies", "slot"

_Arrays = dict[str, np.ndarray]


class Checkpoint:
    """Keeps bounds and frontiers by name. With no path it keeps nothing."""

    def __init__(self, path: str | os.PathLike[str] | None = None, inputs_sha256: str = "") -> None:
        self._path = None if path is None else Path(path)
        self._index: dict[str, Any] = {
            "kind": _KIND,
            "format": CHECKPOINT_FORMAT,
            "inputs_sha256": inputs_sha256,
            "seconds": None,
            "search": None,
            "bounds": {},
        }
        self._arrays: _Arrays = {}
        self._bounds: dict[str, Bounds] = {}
        self._frontiers: dict[str, tuple[Frontier, int]] = {}  # each with its families before any split
        self._due_s, self._saving = 0.0, threading.Lock()
        if self._path is not None:
            require_writable(self._path)
            if self._path.is_file() and self._path.stat().st_size:
                self._index, self._arrays = _read(self._path, inputs_sha256)
        self.earlier_s: float | None = self._index["seconds"]  # that earlier runs took; None if there were none

    @property
    def search(self) -> dict[str, Any] | None:
        """What the screens so far have done, as JSON values."""
        facts: dict[str, Any] | None = self._index["search"]
        return facts

    def keep_search(self, facts: dict[str, Any] | None) -> None:
        self._index["search"] = facts

    def plan(self, name: str) -> Operation | None:
        if f"{name}.slot" not in self._arrays:
            return None
        capacity_mw, topologies, slot = (self._arrays[f"{name}.{field}"] for field in _PLAN_FIELDS)
        no_units = np.zeros((len(slot), 0))  # a device that is newer than the file has none in its study
        entries = {kind.field: self._arrays.get(f"{name}.{kind.field}", no_units) for kind in DEVICE_KINDS}
        return Operation(capacity_mw, topologies, slot, entries)

    def has_begun(self, start_of_name: str = "") -> bool:
        """Whether a frontier with such a name was saved."""
        return any(name.startswith(start_of_name) and name.endswith(".splits") for name in self._arrays)

    def periods(self, critical: Ints) -> Ints:
        """The periods that the proof began with, which it must keep; until it has begun, these."""
        if not self.has_begun():
            self._arrays["periods"] = critical
        return self._arrays["periods"]

    def keep_bounds(self, name: str, bounds: Bounds) -> None:
        """Enter the bound that was saved, and save them from now on."""
        if name in self._index["bounds"]:
            bound_mw, source = self._index["bounds"][name]
            bounds.prove(float(bound_mw), source)
        self._bounds[name] = bounds

    def keep_frontier(self, name: str, frontier: Frontier) -> None:
        """Bring a new frontier to where it stood, and save it from now on."""
        if self._path is None:
            return
        # Bounds are kept by position, which means something only for the very same families.
        links = frontier.skeletons.chains.edge.tobytes()
        name = f"{name}.{hashlib.sha256(links + frontier.families.tobytes()).hexdigest()[:16]}"
        self._gather()  # the ladder's last step may be the whole space again
        unsplit = len(frontier.families)
        if f"{name}.splits" in self._arrays:
            for index, link in self._arrays[f"{name}.splits"].tolist():
                frontier.split(index, link)
            frontier.bound_mw[:], frontier.nodes[:] = self._arrays[f"{name}.bound_mw"], self._arrays[f"{name}.nodes"]
        self._frontiers[name] = frontier, unsplit

    def save_if_due(self) -> None:
        if time.monotonic() >= self._due_s:
            self.save()

    def save(self) -> None:
        if self._path is None or WHOLE not in self._bounds:
            return
        with self._saving:  # a solver's threads enter bounds too
            began_s = time.monotonic()
            self._gather()
            self._index["seconds"] = (self.earlier_s or 0.0) + self._bounds[WHOLE].clock.elapsed_s
            try:
                _write(self._path, self._index, self._arrays)
            except InputError as error:
                logging.getLogger(__name__).warning("The proof goes on without this save: %s", error)
            self._due_s = began_s + max(_EVERY_S, (time.monotonic() - began_s) / _SAVING_SHARE)

    def _gather(self) -> None:
        for name, bounds in self._bounds.items():
            self._index["bounds"][name] = repr(float(bounds.bound_mw)), bounds.bound_source
            if (best := bounds.best) is not None:
                self._arrays |= {f"{name}.{field}": getattr(best, field) for field in _PLAN_FIELDS}
                self._arrays |= {f"{name}.{field}": entries for field, entries in best.entries.items()}
        for name, (frontier, unsplit) in self._frontiers.items():
            count = unsplit + len(frontier.splits)  # a second Ctrl-C can leave a split half made
            self._arrays |= {
                f"{name}.splits": np.array(frontier.splits, np.int64).reshape(-1, 2),
                f"{name}.bound_mw": frontier.bound_mw[:count],
                f"{name}.nodes": frontier.nodes[:count],
            }


def _write(path: Path, index: dict[str, Any], arrays: _Arrays) -> None:
    content: dict[str, Any] = {"index": np.array(json.dumps(index)), **arrays}
    np.savez_compressed(file := io.BytesIO(), sha256=np.array(_digest(content)), **content)
    write_atomically(path, file.getvalue())


def _read(path: Path, inputs_sha256: str) -> tuple[dict[str, Any], _Arrays]:
    foreign = refusal(str(path), "", "is not a checkpoint of hcopt, or is damaged; name another file")
    try:
        with path.open("rb") as stream, np.lib.npyio.NpzFile(stream, allow_pickle=False) as file:
            arrays = dict(file)
        index = json.loads(str(arrays["index"]))
        is_ours, is_newer = index["kind"] == _KIND, index["format"] > CHECKPOINT_FORMAT
        is_whole = str(arrays.pop("sha256", "")) == _digest(arrays)
    except PermissionError as error:
        raise refusal(str(path), "", f"cannot be read: {error.strerror}") from error
    except Exception as error:  # damaged bytes raise errors of a dozen classes in zipfile, zlib and NumPy
        raise foreign from error
    if is_ours and is_newer:
        raise refusal(str(path), "", f"is a checkpoint of format {index['format']}, which needs a newer hcopt")
    if not (is_ours and is_whole):
        raise foreign
    if index["inputs_sha256"] != inputs_sha256:
        cause = "is the checkpoint of another study, or of this one before it changed; name another file"
        raise refusal(str(path), "", cause)
    del arrays["index"]
    return index, arrays


def _digest(arrays: _Arrays) -> str:
    """A bound is taken on trust, so no change to the file may pass unseen."""
    return fingerprint(*((name, arrays[name].dtype.str, arrays[name]) for name in sorted(arrays)))
