"""The rollout file: a NumPy archive of plain arrays and one JSON header, never a pickle."""

import dataclasses
import json
import math
import zipfile
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np

from fhdp_mpc.evaluation.episode import Episode
from fhdp_mpc.output.files import FilePath, replacing

FORMAT = "fhdp-mpc rollout"
# The version that added each array. A file has the lowest that holds its arrays.
ADDED_IN = {"state_estimates": 2, "prediction_errors": 3, "plan_deviations": 3, "plan_terms": 3}
VERSION = max(ADDED_IN.values())
ESTIMATE_PREFIX = "estimate."

# Each array's axes. T counts steps; the other letters must agree wherever they recur.
REQUIRED_ARRAYS = {
    "rewards": ("T",),
    "observations": ("T+1", ...),
    "actions": ("T", ...),
    "step_times": ("T",),
}
OPTIONAL_ARRAYS = {
    "states": ("T+1", "n"),
    "controls": ("T", "s"),
    "goals": ("T+1", "n"),
    "limits": ("2", "s"),
    "plans": ("T", "N+1", "m"),
    "plan_deviations": ("T", "N+1", "m"),
    "plan_costs": ("T",),
    "plan_terms": ("T", "K"),
    "term_names": ("K",),
    "statuses": ("T",),
    "iterations": ("T",),
    "constraint_violations": ("T",),
    "state_estimates": ("T", "m"),
    "state_deviations": ("T", "m"),
    "prediction_errors": ("T", "readings"),
}
ARRAYS: dict[str, tuple[Any, ...]] = {**REQUIRED_ARRAYS, **OPTIONAL_ARRAYS}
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

LISTS = ("angles", "state_names", "control_names")
HEADER_DEFAULTS: dict[str, Any] = {"state_names": [], "control_names": []}

# What zipfile, zlib and NumPy's header parser raise on a damaged archive.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    TokenError,
    EOFError,
    MemoryError,
    OSError,
    OverflowError,
    RuntimeError,
    SyntaxError,
    ValueError,
)


def write(path: FilePath, episode: Episode) -> None:
    fields = {each.name: getattr(episode, each.name) for each in dataclasses.fields(episode)}
    version = max((at for name, at in ADDED_IN.items() if fields[name] is not None), default=1)
    header = {"format": FORMAT, "version": version} | {name: fields[name] for name in HEADER}
    arrays = {name: fields[name] for name in ARRAYS if fields[name] is not None}
    arrays |= {ESTIMATE_PREFIX + name: rows for name, rows in fields["estimates"].items()}
    _check_arrays(arrays)  # NumPy would pickle an array of objects
    header["arrays"] = list(arrays)  # a zip file's own list has no checksum
    with replacing(path, "rollout") as scratch:
        np.savez_compressed(scratch, header=json.dumps(header), **arrays)


def read(path: FilePath) -> dict[str, Any]:
    """The fields of a `Rollout`. Raises ValueError for any file that does not hold them."""
    source = Path(path).expanduser()
    if source.is_dir():
        raise FileNotFoundError(f"{str(source)!r} is a folder. Give the .npz file itself.")
    if not source.is_file():
        raise FileNotFoundError(
            f"There is no file {str(source)!r}. Write one with: fhdp-mpc run ENV --save FILE.npz"
        )
    arrays = _arrays_in(source)
    header = HEADER_DEFAULTS | _header_of(source, arrays)
    try:
        for name, is_valid in HEADER.items():
            if name not in header or not is_valid(header[name]):
                raise ValueError(f"its header has no valid {name}")
        _check_arrays(arrays)
        if not _is_names(header.get("arrays")) or not arrays.keys() >= set(header["arrays"]):
            raise ValueError("it lacks arrays that its header lists")
    except ValueError as error:
        raise _damaged(source, error) from None
    estimates = {
        name.removeprefix(ESTIMATE_PREFIX): rows
        for name, rows in arrays.items()
        if name.startswith(ESTIMATE_PREFIX)
    }
    return (
        {name: header[name] for name in HEADER}
        | {name: arrays.get(name) for name in ARRAYS}
        | {name: tuple(header[name]) for name in LISTS}
        | {"estimates": estimates}
    )


def _arrays_in(source: Path) -> dict[str, np.ndarray]:
    with source.open("rb") as stream:
        if stream.read(2) != b"PK":
            raise _foreign(source)
        try:
            with zipfile.ZipFile(stream) as archive:
                names = [name.removesuffix(".npy") for name in archive.namelist()]
                return {
                    name: np.lib.format.read_array(archive.open(f"{name}.npy"), allow_pickle=False)
                    for name in names
                    if name == "header" or name in ARRAYS or name.startswith(ESTIMATE_PREFIX)
                }
        except (KeyError, *_DAMAGE) as error:
            raise _damaged(source, error) from None


def _header_of(source: Path, arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    try:
        header = json.loads(str(arrays.pop("header")))
    except (KeyError, ValueError, RecursionError):
        header = None
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise _foreign(source)
    version = header.get("version")
    if not _is_index(version) or version == 0:
        raise _damaged(source, "its header has no valid version")
    if header["version"] > VERSION:
        raise ValueError(
            f"{str(source)!r} has format version {version}, and this fhdp-mpc reads up to "
            f"version {VERSION}. Install a newer fhdp-mpc."
        )
    return header


def _check_arrays(arrays: Mapping[str, np.ndarray]) -> None:
    started = [group for group in TOGETHER if arrays.keys() & group]
    for name in (*REQUIRED_ARRAYS, *(name for group in started for name in group)):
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


def _foreign(source: Path) -> ValueError:
    return ValueError(
        f"{str(source)!r} is not a rollout file. "
        "Give one that `fhdp-mpc run --save` or `Rollout.save` wrote."
    )


def _damaged(source: Path, cause: object) -> ValueError:
    return ValueError(
        f"{str(source)!r} is damaged or cut short ({cause}). Copy it or record it again."
    )
