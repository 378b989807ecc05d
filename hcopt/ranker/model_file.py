"""The learned ranker's weights as a safetensors file, which holds numbers and text and can run no code.

A file of format 1 has the network that ranks exchanges. One of format 2 has the one that scores switches, or both.
"""

import hashlib
import json
import os
from functools import partial
from pathlib import Path

import numpy as np
import safetensors
import safetensors.numpy

from hcopt.errors import refusal
from hcopt.prediction import features as switch_features
from hcopt.prediction.network import SHAPES as SWITCH_SHAPES
from hcopt.ranker.features import FEATURE_SET
from hcopt.ranker.network import SHAPES, Weights
from hcopt.runtime.files import write_atomically

_VERSIONS = {
    1: {"feature_set": FEATURE_SET},
    2: {"feature_set": FEATURE_SET, "switch_feature_set": switch_features.FEATURE_SET},
}  # by format
_KEY = "hcopt-ranker"  # all the metadata is under one key, because safetensors writes several in any order


def shipped_model(name: str = "ranker") -> Path:
    """A wheel has it beside this file, and a checkout in `models/`."""
    beside = Path(__file__).with_name(f"{name}.safetensors")
    return beside if beside.exists() else Path(__file__).parents[2] / "models" / beside.name


def write_model(path: str | os.PathLike[str], weights: Weights, origin: str) -> None:
    version = 2 if weights.keys() & SWITCH_SHAPES else 1
    about = {"format": version, **_VERSIONS[version], "sha256": _digest(weights), "origin": origin}
    write_atomically(path, safetensors.numpy.save(weights, {_KEY: json.dumps(about)}))


def read_networks(path: str | os.PathLike[str] | None) -> tuple[Weights, Weights]:
    """The weights that rank exchanges, and those that score switches. What the file lacks is as shipped."""
    weights = {} if path is None else read_model(path)
    for name, shapes in (("ranker", SHAPES), ("predictor", SWITCH_SHAPES)):
        if not weights.keys() & shapes:
            weights |= read_model(shipped_model(name))
    return {name: weights[name] for name in SHAPES}, {name: weights[name] for name in SWITCH_SHAPES}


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
            shapes = SHAPES if about["format"] == 1 else SWITCH_SHAPES | (SHAPES if found.keys() & SHAPES else {})
            expected = {name: ("F32", shape) for name, shape in shapes.items()}
            if odd := sorted(name for name in found | expected if found.get(name) != expected.get(name)):
                raise unusable(f"does not fit this ranker: {', '.join(odd[:3])} missing, unknown or of another shape")
            weights = {name: file.get_tensor(name) for name in shapes}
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
    version = 1 if about.get("format") == 1 else max(_VERSIONS)
    for key, known in {"format": version, **_VERSIONS[version]}.items():
        if about.get(key) != known:
            cause = f"has {key.replace('_', ' ')} {about.get(key)}, and this hcopt reads {known}"
            raise refusal(file, "", f"{cause}; make it again with `hcopt fine-tune`")
    return about


def _digest(weights: Weights) -> str:
    return hashlib.sha256(b"".join(weights[name].tobytes() for name in sorted(weights))).hexdigest()
