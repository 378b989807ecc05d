"""Telling whether two studies ask the same question."""

import dataclasses
import hashlib
from collections.abc import Iterator
from typing import Any

import numpy as np


def fingerprint(*values: Any) -> str:
    """A hash of frozen data that is the same in every process. A field that has no `repr` plays no part."""
    digest = hashlib.sha256()
    for part in _parts(values):
        digest.update(len(part).to_bytes(8) + part)
    return digest.hexdigest()


def _parts(value: Any) -> Iterator[bytes]:
    if dataclasses.is_dataclass(value):
        yield from _parts(tuple(getattr(value, field.name) for field in dataclasses.fields(value) if field.repr))
    elif isinstance(value, tuple):
        yield f"{len(value)} items".encode()
        for item in value:
            yield from _parts(item)
    elif isinstance(value, np.ndarray):
        yield from (repr(value.shape).encode(), value.tobytes())
    else:
        yield repr(sorted(value) if isinstance(value, frozenset) else value).encode()
