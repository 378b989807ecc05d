"""The learned ranker's weights as a safetensors file, which holds numbers and text and can run no code."""

import hashlib
import json
import os
from functools import partial
from pathlib import Path

import numpy as np
import safetensors
import safetensors.numpy

from hcopt.errors import refusal
from hcopt.ranker.features import FEATURE_SET
from hcopt.ranker.network import SHAPES, Weights
from hcopt.runtime.files import write_atomically

MODEL_FORMAT = 1
_KEY = "hcopt-ranker"  # all the metadata is under one key, because safetensors writes several in any order


def shipped_model() -> Path:
    """A wheel has it beside this file, and a checkout in `models/`."""
    beside = Path(__file__).with_name("ranker.safetensors")
    return beside if beside.exists() else Path(__file__).parents[2] / "models" / beside.name


def write_model(path: str | os.PathLike[str], weights: Weights, origin: str) -> None:
    about = {"format": MODEL_FORMAT, "feature_set": FEATURE_SET, "sha256": _digest(weights), "origin": origin}
    write_atomically(path, safetensors.numpy.save(weights, {_KEY: json.dumps(about)}))


def read_model(path: str | os.PathLike[str]) -> Weights:
    """Raises `InputError` for a file that is missing, damaged, or made for another version."""
    unusable = partial(refusal, str(path), "")
    if not Path(path).is_file():
        raise unusable("is a folder, not a model file" if Path(path).is_dir() else "there is no such model file")
    try:
        with safetensors.safe_open(path, "np") as file:
            about = _about(file.metadata(), str(path))
            names = file.keys()
            slices = {name: file.get_slice(name) for name in names}
            found = {name: (part.get_dtype(), tuple(part.get_shape())) for name, part in slices.items()}
            expected = {name: ("F32", shape) for name, shape in SHAPES.items()}
            if odd := sorted(name for name in found | expected if found.get(name) != expected.get(name)):
                raise unusable(f"does not fit this ranker: {', '.join(odd[:3])} missing, unknown or of another shape")
            weights = {name: file.get_tensor(name) for name in SHAPES}
    except safetensors.SafetensorError as error:
        raise unusable(f"is damaged, or no safetensors file: {error}") from error
    except OSError as error:
        raise unusable(f"cannot be read: {error.strerror or error}") from error
    if about.get("sha256") != _digest(weights):
        raise unusable("is damaged: its weights do not match its checksum")
    if not all(np.isfinite(values).all() for values in weights.values()):
        raise unusable("is damaged: some weights are not finite numbers")
    return weights


def _about(metadata: dict[str, str] | None, file: str) -> dict[str, object]:
    """What the file says of itself, if that is a model for this version."""
    try:
        about = dict(json.loads((metadata or {})[_KEY]))
    except (KeyError, TypeError, ValueError) as error:
        raise refusal(file, "", "is a safetensors file, but no hcopt ranker") from error
    for key, known in (("format", MODEL_FORMAT), ("feature_set", FEATURE_SET)):
        if about.get(key) != known:
            cause = f"has {key.replace('_', ' ')} {about.get(key)}, and this hcopt reads {known}"
            raise refusal(file, "", f"{cause}; make it again with `hcopt fine-tune`")
    return about


def _digest(weights: Weights) -> str:
    return hashlib.sha256(b"".join(weights[name].tobytes() for name in sorted(weights))).hexdigest()
