"""Telling whether two studies ask the same question."""

import dataclasses
import hashlib
from collections.abc import Iterator
from typing import Any

import numpy as np

OPTIONAL = {"optional": True}
"""The metadata of a field that plays no part while it has its default, so that adding it changes no earlier hash."""


def fingerprint(*values: Any) -> str:
    """A hash of frozen data that is the same in every process. A field that has no `repr` plays no part."""
    digest = hashlib.sha256()
    for part in _parts(values):
        digest.update(len(part).to_bytes(8) + part)
    return digest.hexdigest()


def _fields(holder: Any) -> Iterator[Any]:
    for field in dataclasses.fields(holder):
        if field.metadata == OPTIONAL:
            if (value := getattr(holder, field.name)) != field.default:
                yield field.name, value
        elif field.repr:
            yield getattr(holder, field.name)


def _parts(value: Any) -> Iterator[bytes]:
    if dataclasses.is_dataclass(value):
        yield from _parts(tuple(_fields(value)))
    elif isinstance(value, tuple):
        yield f"{len(value)} items".encode()
        for item in value:
            yield from _parts(item)
    elif isinstance(value, np.ndarray):
        yield from (repr(value.shape).encode(), value.tobytes())
    else:
        yield repr(sorted(value) if isinstance(value, frozenset) else value).encode()
