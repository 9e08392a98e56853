"""Copies of a user's function and of all that it can reach, so that tracing changes nothing."""

import builtins
import collections
import enum
import functools
import logging
import numbers
import sys
import types
from collections.abc import Callable, Mapping
from typing import Any, NoReturn

import numpy as np

from fhdp_mpc.compiler.tracing import casadi_functions, control_systems, heap, scipy_objects
from fhdp_mpc.compiler.tracing.arrays import SymbolicArray, as_array
from fhdp_mpc.compiler.tracing.classes import (
    MARKER_BASES,
    PLAIN_BASES,
    attributes_of,
    is_plain_class,
)
from fhdp_mpc.compiler.tracing.errors import COPY_MARK
from fhdp_mpc.compiler.tracing.frames import interpreted
from fhdp_mpc.compiler.tracing.integrators import Inlined
from fhdp_mpc.compiler.tracing.networks import TracedNetwork
from fhdp_mpc.compiler.tracing.standins import Opaque, is_library, silent, standin_for
from fhdp_mpc.compiler.tracing.tape import current, refuse
from fhdp_mpc.problem import validation
from fhdp_mpc.problem.integrators import Radau, RungeKutta, implicit, rk4
from fhdp_mpc.problem.network import Network

MAX_COPIED = 200_000  # entries of containers and arrays

_IMMUTABLE = (
    type(None), type(...), type(NotImplemented), numbers.Number, str, bytes, range, slice,
    frozenset, enum.Enum, np.generic, np.dtype, np.finfo, types.UnionType, types.GenericAlias,
    type(collections.namedtuple("Pair", "first").first),  # type: ignore[attr-defined]
)  # fmt: skip
_CONTAINERS = (tuple, list, set, collections.deque, types.MappingProxyType, *heap.MAPPINGS)
# Of a class's special attributes, these would run or bind the copy to the original's layout.
_NOT_INHERITED = frozenset({"__dict__", "__weakref__", "__slots__", "__init_subclass__", "__del__"})


class Globals(dict[str, Any]):
    """A module's globals, each copied when it is first read."""

    def __init__(self, sandbox: "Sandbox", original: dict[str, Any]) -> None:
        super().__init__({"__builtins__": {"__import__": self._import}})
        self.sandbox = sandbox
        self.original = original

    def __missing__(self, name: str) -> Any:
        _note_read(self.original, name)
        source = self.original if name in self.original else vars(builtins)
        self[name] = self.sandbox.copy(source[name], name)
        return self[name]

    def _import(self, name: str, _globals: Any, _locals: Any, names: Any, level: int) -> Any:
        _note_read(sys.modules, name)
        return self.sandbox.copy(__import__(name, self.original, None, names, level), name)


class Module:
    """A module whose attributes are copied when they are read."""

    def __init__(self, sandbox: "Sandbox", original: types.ModuleType) -> None:
        vars(self).update(_sandbox=sandbox, _original=original)

    def __getattr__(self, name: str) -> Any:
        if not is_library(self._original.__name__):
            _note_read(vars(self._original), name)
        return self._sandbox.copy(getattr(self._original, name), name)

    def __setattr__(self, name: str, value: Any) -> NoReturn:
        refuse(f"it changes {self._original.__name__}.{name}; keep all state in x")


class Sandbox:
    """Makes the copies, and notices when the traced code changes one."""

    def __init__(self) -> None:
        self._copies: dict[int, tuple[Any, Any]] = {}  # holds the original, so its id stays its own
        self._room = MAX_COPIED
        self._globals: dict[int, Globals] = {}
        self._watched: list[tuple[str, Any, heap.Contents]] = []

    def copy(self, value: Any, name: str) -> Any:
        """The stand-in for `value`, which the user's code knows as `name`."""
        if _is_standin(type(value)) or isinstance(value, _IMMUTABLE):
            return value
        if id(value) not in self._copies:
            self._remember(value, self._new_copy(value, name))
        return self._copies[id(value)][1]

    def check_unchanged(self) -> None:
        for name, store, before in self._watched:
            if not heap.are_same(before, heap.read(store)):
                refuse(f"it changes {name}, which outlives the call; keep all state in x")

    def _remember(self, original: Any, copy: Any) -> Any:
        """Called before a copy is filled in, since it may contain itself."""
        self._copies[id(original)] = original, copy
        self._copies[id(copy)] = copy, copy
        return copy

    def _watch(self, name: str, store: Any) -> None:
        current().lasting[id(store)] = store
        self._watched.append((name, store, heap.read(store)))

    def _new_copy(self, value: Any, name: str) -> Any:
        kind = type(value)
        if value is rk4 or value is implicit:
            return functools.partial(self._integrator, value)
        if value is validation.vector:
            return _vector
        if value is Network:
            return value
        if kind is Network:
            return TracedNetwork.frozen(value)
        if kind in (RungeKutta, Radau):
            return Inlined(value, self.copy(value.ode, name))
        if isinstance(value, types.ModuleType):
            return Module(self, value)
        if kind in (np.ndarray, SymbolicArray):
            return self._array(value, name)
        if kind in _CONTAINERS:
            return self._container(value, name)
        for library in (casadi_functions, control_systems, scipy_objects):
            standin = library.standin_for(value, functools.partial(self.copy, name=name))
            if standin is not None:
                return standin
        if kind is types.FunctionType:
            return self._function(value)
        if isinstance(value, type):
            return self._class(value)
        wrapper = self._wrapper(value, name)
        if wrapper is not None:
            return wrapper
        return self._instance(value, name) if is_plain_class(kind) else standin_for(value)

    def _integrator(self, make: Callable[..., Any], f: Any, **options: Any) -> Inlined:
        """One that is made in a trace. Its ODE may reach locals, so it gets an inner sandbox."""
        original = make(f, **options)

        def ode(*arguments: Any) -> Any:
            inner = Sandbox()
            inner._copies = dict(self._copies)
            rates = inner.copy(f, original.ode_name)(*arguments)
            inner.check_unchanged()
            return rates

        return Inlined(original, ode)

    def _make_room(self, entries: int) -> bool:
        fits = entries <= self._room
        self._room -= entries if fits else 0
        return fits

    def _array(self, array: np.ndarray, name: str) -> Any:
        if type(array) is np.ndarray and array.dtype == object:
            return Opaque(f"it reads {name}, an array of objects; use a list")
        frozen = (as_array(array) if self._make_room(array.size) else array)[...]
        frozen.flags.writeable = False
        return frozen

    def _container(self, value: Any, name: str) -> Any:
        if not self._make_room(len(value)):
            return Opaque(f"it reads {name}, past MAX_COPIED = {MAX_COPIED:,} entries of data")
        if isinstance(value, tuple):
            return tuple(self.copy(entry, name) for entry in value)
        copy = self._remember(value, value.copy())
        if isinstance(copy, collections.defaultdict):
            copy.default_factory = self.copy(copy.default_factory, name)
        self._fill(copy, value, name)
        return copy

    def _fill(self, copy: Any, original: Any, name: str) -> None:
        """A container or a cell."""
        form, values = heap.read(original)
        if isinstance(original, set | Mapping):
            form = [self.copy(key, name) for key in form]
        heap.write(copy, (form, [self.copy(each, name) for each in values]))
        self._watch(name, copy)

    def _function(self, function: types.FunctionType) -> Any:
        known, source = function, function.__globals__.get(heap.SOURCE)
        if type(source) is types.FunctionType and isinstance(source.__globals__, Globals):
            function = source  # it was made in this trace
        code, namespace = function.__code__, function.__globals__
        if not isinstance(namespace, Globals):
            module = namespace.get("__name__") or ""
            if module.startswith(f"{__package__}."):
                return function
            if is_library(module) and module != "collections":  # named tuples' methods live there
                return standin_for(function)
            namespace = self._globals.setdefault(id(namespace), Globals(self, namespace))
        cells = tuple(types.CellType() for _ in code.co_freevars)
        source = types.FunctionType(code, namespace, function.__name__, None, cells)
        copy = self._remember(known, interpreted(source))
        for parts in zip(cells, function.__closure__ or (), code.co_freevars, strict=True):
            self._fill(*parts)
        defaults = f"a default argument of {function.__name__}"
        source.__defaults__ = copy.__defaults__ = self.copy(function.__defaults__, defaults)
        source.__kwdefaults__ = copy.__kwdefaults__ = self.copy(function.__kwdefaults__, defaults)
        self._copy_attributes(vars(known), copy, function.__name__)
        return copy

    def _wrapper(self, value: Any, name: str) -> Any:
        """A copy of one of Python's wrappers of functions; None for anything else."""
        kind, copy = type(value), functools.partial(self.copy, name=name)
        if issubclass(kind, logging.Logger):
            return silent(value)
        if kind is types.MethodType:
            owner = copy(value.__self__)
            if issubclass(type(owner), scipy_objects.Standin):
                return getattr(owner, value.__name__)
            return owner if type(owner) is Opaque else kind(copy(value.__func__), owner)
        if kind in (types.BuiltinMethodType, types.MethodWrapperType):
            if isinstance(value.__self__, type):
                return value if value.__self__.__module__ == "builtins" else None
            if not isinstance(value.__self__, types.ModuleType | None):
                owner = copy(value.__self__)
                return owner if type(owner) is Opaque else getattr(owner, value.__name__)
        if kind in (functools.partial, functools.partialmethod):
            return kind(copy(value.func), *copy(value.args), **copy(value.keywords))
        if kind in (staticmethod, classmethod):
            return kind(copy(value.__func__))
        if kind is property:
            return property(copy(value.fget), copy(value.fset), copy(value.fdel))
        if kind is functools.cached_property:
            return _Uncached(copy(value.func))
        if kind.__module__.startswith("numba.") and hasattr(value, "py_func"):
            return copy(value.py_func)
        if kind is functools._lru_cache_wrapper:
            return copy(value.__wrapped__)
        return None

    def _class(self, original: type) -> Any:
        if issubclass(original, BaseException | enum.Enum) or original in PLAIN_BASES:
            return original
        if not is_plain_class(original):
            return standin_for(original)
        bases = [self.copy(base, "") for base in original.__bases__ if base not in MARKER_BASES]
        if id(original) in self._copies:  # a base class refers to this one
            return self._copies[id(original)][1]
        copy = self._remember(original, type(original.__name__, tuple(bases), {COPY_MARK: True}))
        for name, value in vars(original).items():
            if name in _NOT_INHERITED or isinstance(value, types.MemberDescriptorType):
                continue
            descriptive = name.startswith("__") and not (callable(value) or hasattr(value, "fget"))
            if not descriptive or isinstance(value, classmethod):
                value = self.copy(value, f"{original.__name__}.{name}")
            setattr(copy, name, value)
        copy.__slotnames__ = []  # or `copy.copy` would note that on the class, and so change it
        self._watch(f"the class {original.__name__}", vars(copy))
        return copy

    def _instance(self, value: Any, name: str) -> Any:
        kind = self.copy(type(value), name)
        if id(value) in self._copies:  # its class refers to it
            return self._copies[id(value)][1]
        if isinstance(value, tuple):
            copy = tuple.__new__(kind, [self.copy(entry, name) for entry in value])
        else:
            base = types.SimpleNamespace if isinstance(value, types.SimpleNamespace) else object
            copy = base.__new__(kind)
        self._copy_attributes(attributes_of(value), self._remember(value, copy), name)
        return copy

    def _copy_attributes(self, attributes: dict[str, Any], copy: Any, name: str) -> None:
        for key, value in attributes.items():
            vars(copy)[key] = self.copy(value, f"{name}.{key}")
        self._watch(f"an attribute of {name}", vars(copy))


class _Uncached:
    """A `cached_property` that leaves its object unchanged."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self.function = function

    def __get__(self, instance: Any, owner: type) -> Any:
        return self.function(instance)


def _vector(_name: str, value: Any, size: int) -> Any:
    """`validation.vector` in an adapter's map. An export checks for NaN before it calls that."""
    return as_array(value).reshape(size).copy()


def _note_read(namespace: dict[str, Any], name: str) -> None:
    current().reads[id(namespace), name] = namespace


def _is_standin(kind: type) -> bool:
    """Or a symbol. Arrays and iterators that a trace has made can change, and so are copied."""
    is_ours = kind.__module__.startswith(f"{__package__}.")
    return is_ours and not issubclass(kind, SymbolicArray | heap.Stateful)
