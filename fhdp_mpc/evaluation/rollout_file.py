"""The rollout file: a NumPy archive of plain arrays and one JSON header, never a pickle."""

import dataclasses
import json
import math
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, BinaryIO, get_args, get_origin

import numpy as np

from fhdp_mpc.evaluation.episode import Episode
from fhdp_mpc.output.files import FilePath, replacing

FORMAT = "fhdp-mpc rollout"
# The version that added each array. A file has the lowest that holds its arrays.
ADDED_IN = {"state_estimates": 2, "prediction_errors": 3, "plan_deviations": 3, "plan_terms": 3}
VERSION = max(ADDED_IN.values())
ESTIMATE_PREFIX = "estimate."
ARRAYS: dict[str, tuple[Any, ...]] = {
    each.name: get_args(each.type)[1:]
    for each in dataclasses.fields(Episode)
    if get_origin(each.type) is Annotated
}
REQUIRED = ("rewards", "observations", "actions", "step_times")
TOGETHER = (
    ("states", "controls"),
    ("plan_terms", "term_names"),
    ("state_estimates", "state_deviations"),
    ("plans", "plan_costs", "statuses", "iterations", "constraint_violations"),
)


def _is_index(value: Any) -> bool:
    return type(value) is int and value >= 0


def _is_names(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(name, str) for name in value)


HEADER: dict[str, Callable[[Any], bool]] = {
    "policy": lambda value: isinstance(value, str),
    "env_id": lambda value: isinstance(value, str | None),
    "env_kwargs": lambda value: isinstance(value, dict),
    "seed": _is_index,
    "dt": lambda value: value is None or (type(value) in (int, float) and 0 < value < math.inf),
    "angles": lambda value: isinstance(value, list) and all(map(_is_index, value)),
    "state_names": _is_names,
    "control_names": _is_names,
    "terminated": lambda value: isinstance(value, bool),
    "success": lambda value: isinstance(value, bool | None),
}


def write(path: FilePath, episode: Episode) -> None:
    fields = {name: getattr(episode, name) for name in (*ARRAYS, *HEADER)}
    arrays = {name: fields[name] for name in ARRAYS if fields[name] is not None}
    arrays |= {ESTIMATE_PREFIX + name: rows for name, rows in episode.estimates.items()}
    _check_arrays(arrays)  # NumPy would pickle an array of objects
    header = {"format": FORMAT, "version": max(ADDED_IN.get(name, 1) for name in arrays)}
    header |= {name: fields[name] for name in HEADER}
    header["arrays"] = list(arrays)  # a zip file's own list has no checksum
    with replacing(path, "rollout") as scratch:
        np.savez_compressed(scratch, header=json.dumps(header), **arrays)


def read(path: FilePath) -> dict[str, Any]:
    """The fields of a `Rollout`. Raises ValueError for any file that does not hold them."""
    source = Path(path).expanduser()
    shown, cure = repr(str(source)), "Give one that `fhdp-mpc run --save` or `Rollout.save` wrote."
    if not source.is_file():
        raise FileNotFoundError(f"There is no file {shown}. {cure}")
    with source.open("rb") as stream:
        try:
            arrays = _arrays_in(stream) if stream.read(2) == b"PK" else {}
            header = _header_in(arrays)
            if header and header["version"] <= VERSION:
                return _fields(header, arrays)
        except Exception as error:  # zipfile, zlib and NumPy's parser raise a dozen kinds
            raise ValueError(
                f"{shown} is damaged or cut short ({error}). Copy it or record it again."
            ) from None
    if not header:
        raise ValueError(f"{shown} is not a rollout file. {cure}")
    raise ValueError(
        f"{shown} has format version {header['version']}, and this fhdp-mpc reads up to "
        f"version {VERSION}. Install a newer fhdp-mpc."
    )


def _arrays_in(stream: BinaryIO) -> dict[str, np.ndarray]:
    with zipfile.ZipFile(stream) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist()]
        return {
            name: np.lib.format.read_array(archive.open(f"{name}.npy"), allow_pickle=False)
            for name in names
            if name == "header" or name in ARRAYS or name.startswith(ESTIMATE_PREFIX)
        }


def _header_in(arrays: dict[str, np.ndarray]) -> dict[str, Any] | None:
    """Takes it out of them. None if it is not ours."""
    text = str(arrays.pop("header", ""))
    header = json.loads(text) if text.startswith("{") else {}
    if header.get("format") != FORMAT:
        return None
    if not (_is_index(header.get("version")) and header["version"]):
        raise ValueError("its header has no valid version")
    return {"state_names": [], "control_names": []} | header


def _fields(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    fields: dict[str, Any] = {"estimates": {}}
    for name, is_valid in HEADER.items():
        if name not in header or not is_valid(value := header[name]):
            raise ValueError(f"its header has no valid {name}")
        fields[name] = tuple(value) if isinstance(value, list) else value
    _check_arrays(arrays)
    if not arrays.keys() >= set(header["arrays"]):
        raise ValueError("it lacks arrays that its header lists")
    for name, array in arrays.items():
        holder = fields if name in ARRAYS else fields["estimates"]
        holder[name.removeprefix(ESTIMATE_PREFIX)] = array
    return fields


def _check_arrays(arrays: Mapping[str, np.ndarray]) -> None:
    started = [group for group in TOGETHER if arrays.keys() & group]
    for name in (*REQUIRED, *(name for group in started for name in group)):
        if name not in arrays:
            raise ValueError(f"the array {name} is missing")
    steps = arrays["rewards"].size
    if steps == 0:
        raise ValueError("it holds no steps")
    sizes = {"T": steps, "T+1": steps + 1, "2": 2}
    for name, array in arrays.items():
        if array.dtype.kind not in ("U" if name in ("statuses", "term_names") else "fiub"):
            raise ValueError(f"the array {name} holds the type {array.dtype}")
        axes = ARRAYS.get(name, ("T", ...))
        shape = array.shape
        if axes[-1] is ...:
            axes, shape = axes[:-1], shape[: len(axes) - 1]
        wanted = [sizes.setdefault(axis, size) for axis, size in zip(axes, shape, strict=False)]
        if len(shape) != len(axes) or list(shape) != wanted or array.size == 0:
            raise ValueError(f"the array {name} has shape {array.shape}, unlike the others")
