"""The one module of ours that a pickle names. It must never move, nor `load` be renamed."""

import copy
import functools
import inspect
import operator
import weakref
from types import FunctionType, MethodType
from typing import Any, Self

import numpy as np

from fhdp_mpc.storage import code, migrations, names

FORMAT = 3
_PLAIN = (type(None), bool, int, float, str, bytes, np.ndarray, np.float64)
_PARTS: dict[int, tuple["Stored", str]] = {}


def load(kind: str, version: int, data: Any, subclass: Any = None) -> Any:
    if version > FORMAT:
        raise ValueError(
            f"This pickle is in format {version}, and this fhdp-mpc reads up to format {FORMAT}. "
            "Upgrade fhdp-mpc."
        )
    if kind == "name":
        return names.named(data)
    if kind == "code":
        return code.load(**data)
    stored: Stored = object.__new__(subclass or names.named(kind))
    stored._restore(data)
    return stored


class Stored:
    """Is pickled and copied as its name in `names`, and as data in the user's terms.

    By default the data are its constructor's arguments, each read from the attribute of that name,
    with or without an underscore. So a new argument with a default needs no migration.
    """

    def _stored(self) -> dict[str, Any]:
        return {
            name: getattr(self, name if hasattr(self, name) else f"_{name}")
            for name in _arguments(_our_class(type(self)))
        }

    def _restore(self, data: dict[str, Any]) -> None:
        """In place of `__init__`."""
        _our_class(type(self)).__init__(self, **data)

    def _other_attributes(self) -> dict[str, Any]:
        """Those that are kept as they are: by default, what a user's subclass adds."""
        ours = _our_class(type(self))
        known = [*_arguments(ours), *getattr(ours, "__dataclass_fields__", ())]
        return {} if type(self) is ours else self._attributes_but(*known)

    def _attributes_but(self, *known: str) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in known}

    def __reduce__(self) -> tuple[Any, ...]:
        return _Packer().reduced(self)

    def __setstate__(self, state: Any) -> None:
        migrate = migrations.for_class(map(names.name_of, type(self).__mro__))
        if migrate and not vars(self):  # formats 1 and 2 fill an empty object
            data, state = migrate(state)
            self._restore(data)
        vars(self).update(state)

    def __copy__(self) -> Self:
        return self._twin(lambda value: value, {})

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self._twin(functools.partial(copy.deepcopy, memo=memo), memo)

    def _twin(self, copied: Any, memo: dict[int, Any]) -> Self:
        twin = memo[id(self)] = object.__new__(type(self))
        twin._restore(copied(self._stored()))
        vars(twin).update(copied(self._other_attributes()))
        return twin


def store_as_part(function: Any, whole: Stored, name: str) -> None:
    """Have a closure of ours pickled as `whole[name]`, which makes it anew, and not as bytecode."""
    _PARTS[id(function)] = whole, name
    weakref.finalize(function, _PARTS.pop, id(function), None)


def _our_class(cls: type) -> Any:
    ours = next(filter(names.name_of, cls.__mro__), None)
    if ours is None:
        raise TypeError(f"{cls.__name__} cannot be stored: it has no row in storage/names.py.")
    return ours


@functools.cache
def _arguments(cls: Any) -> list[str]:
    _, *arguments = inspect.signature(cls.__init__).parameters
    return [name for name in arguments if not name.startswith("_")]


def _reduce_ours(value: Any) -> tuple[Any, ...] | None:
    """For our functions, classes and methods."""
    if isinstance(value, MethodType) and isinstance(value.__self__, Stored):
        return getattr, (value.__self__, value.__name__)
    if id(value) in _PARTS:
        return operator.getitem, _PARTS[id(value)]
    if isinstance(value, type | FunctionType) and (name := names.name_of(value)):
        return load, ("name", FORMAT, name)
    return None


class _Call:
    """Is unpickled as the result of a call."""

    def __init__(self, *reduced: Any) -> None:
        self._reduced = reduced

    def __reduce__(self) -> tuple[Any, ...]:
        return self._reduced


class _Packer:
    """Makes one object plain. All that is not ours goes into one cloudpickle, and stays shared."""

    def __init__(self) -> None:
        self._foreign: list[Any] = []
        self._packed: dict[int, tuple[Any, _Call]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return load, ("code", FORMAT, code.dump(self._foreign, _reduce_ours))

    def reduced(self, stored: Stored) -> tuple[Any, ...]:
        ours = _our_class(type(stored))
        arguments = names.name_of(ours), FORMAT, self._plain(stored._stored())
        subclass = () if type(stored) is ours else (type(stored),)
        # These may lead back to the object, so they are left to the pickler that asked.
        others = {
            name: self._plain(value) if isinstance(value, FunctionType) else value
            for name, value in stored._other_attributes().items()
        }
        return load, (*arguments, *subclass), others or None

    def _plain(self, value: Any) -> Any:
        if type(value) in _PLAIN and getattr(value, "dtype", None) != np.dtype(object):
            return value
        if type(value) is dict:
            return {key: self._plain(each) for key, each in value.items()}
        if type(value) in (list, tuple):
            return type(value)(map(self._plain, value))
        if id(value) not in self._packed:
            self._packed[id(value)] = value, self._call_for(value)
        return self._packed[id(value)][1]

    def _call_for(self, value: Any) -> _Call:
        if reduced := _reduce_ours(value):
            return _Call(reduced[0], self._plain(reduced[1]))
        if isinstance(value, Stored):
            return _Call(*self.reduced(value))
        self._foreign.append(value)
        return _Call(operator.getitem, (self, len(self._foreign) - 1))
