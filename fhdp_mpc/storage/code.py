"""Users' functions and objects, through cloudpickle. Bytecode would crash any other Python."""

import dis
import io
import pickle
import sys
from collections.abc import Callable
from types import CodeType
from typing import Any

import cloudpickle

from fhdp_mpc.storage import names

_PYTHON = "{}.{}".format(*sys.version_info)
_CURE = "Functions that are defined at the top of an importable module load in any version."


class _Pickler(cloudpickle.Pickler):
    reduce_ours: Callable[[Any], Any]
    python: str | None = None

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, CodeType):
            self.python = _PYTHON
        return self.reduce_ours(value) or super().reducer_override(value)


def dump(value: Any, reduce_ours: Callable[[Any], Any]) -> dict[str, Any]:
    """The arguments of `load`. `reduce_ours` gives None for what is not ours."""
    stream = io.BytesIO()
    pickler = _Pickler(stream)
    pickler.reduce_ours = reduce_ours
    pickler.dump(value)
    return {"pickled": stream.getvalue(), "python": pickler.python}


def load(pickled: bytes, python: str | None) -> Any:
    if python not in (None, _PYTHON):
        raise ValueError(
            f"This pickle holds the bytecode of a lambda or a local function of Python {python}, "
            f"which Python {_PYTHON} cannot run. Load it with Python {python}. {_CURE}"
        )
    return pickle.loads(pickled)


class _FormerUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        found = names.once_at(module, name) or super().find_class(module, name)
        if module.startswith("cloudpickle") and name == "_builtin_type":
            return lambda kind: _checked_code if kind == "CodeType" else found(kind)
        return found


def load_former(pickled: bytes) -> Any:
    """What formats 1 and 2 gave cloudpickle. They name places, and not their Python."""
    return _FormerUnpickler(io.BytesIO(pickled)).load()


def _checked_code(*fields: Any) -> CodeType:
    if not _is_for_this_python(next(each for each in fields if isinstance(each, bytes))):
        raise ValueError(
            f"This pickle holds bytecode from a Python other than this one, {_PYTHON}. The release "
            f"that wrote it did not note which. Load it with that Python. {_CURE}"
        )
    return CodeType(*fields)


def _is_for_this_python(bytecode: bytes) -> bool:
    """Each version numbers its instructions anew, or leaves other room after them for caches."""
    sizes, seen, place = vars(dis)["_inline_cache_entries"], set(), 0
    while place < len(bytecode):
        name = dis.opname[bytecode[place]]
        size = sizes.get(name, 0) if isinstance(sizes, dict) else sizes[bytecode[place]]
        if name == "CACHE" or name not in dis.opmap or any(bytecode[place + 2 :][: 2 * size]):
            return False
        seen.add(name)
        place += 2 + 2 * size
    return "RESUME" in seen
