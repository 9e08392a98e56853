"""The functions between a network's layers, as torch defines them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fhdp_mpc.problem import validation


def _sigmoid(h: Any) -> Any:
    from scipy.special import expit  # SciPy is slow to import

    return expit(h)


def _gelu(h: Any) -> Any:
    from scipy.special import erf

    return 0.5 * h * (1 + erf(h * math.sqrt(0.5)))


def _gelu_tanh(h: Any) -> Any:
    return 0.5 * h * (1 + np.tanh(math.sqrt(2 / math.pi) * (h + 0.044715 * (h * h * h))))


def _elu(h: Any, alpha: float) -> Any:
    return np.where(h > 0, h, alpha * np.expm1(np.minimum(h, 0)))


def _softplus(h: Any, beta: float, threshold: float) -> Any:
    scaled = beta * h
    return np.where(scaled > threshold, h, np.log1p(np.exp(np.minimum(scaled, threshold))) / beta)


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "tanh": np.tanh,
    "relu": lambda h: np.where(h <= 0, 0.0, h),
    "silu": lambda h: h * _sigmoid(h),
    "elu": _elu,
    "gelu": _gelu,
    "gelu_tanh": _gelu_tanh,
    "softplus": _softplus,
    "sigmoid": _sigmoid,
    "identity": lambda h: h,
}
_DEFAULT_SETTINGS = {"elu": (1.0,), "softplus": (1.0, 20.0)}


class Activation(NamedTuple):
    """A function by name. `settings` are ELU's alpha, or softplus's beta and threshold."""

    name: str
    settings: tuple[float, ...] = ()

    @classmethod
    def named(cls, name: Any) -> "Activation":
        if isinstance(name, Activation):
            return name
        if not isinstance(name, str):
            raise TypeError(f"An activation is a name such as 'tanh', not {name!r}.")
        if name.lower() not in _FUNCTIONS:
            raise ValueError(validation.unknown_name("activation", name, _FUNCTIONS))
        return cls(name.lower(), _DEFAULT_SETTINGS.get(name.lower(), ()))

    def __call__(self, h: Any) -> Any:
        return _FUNCTIONS[self.name](h, *self.settings)

    def __str__(self) -> str:
        is_usual = self.settings == _DEFAULT_SETTINGS.get(self.name, ())
        return self.name if is_usual else f"{self.name}{list(self.settings)}"


IDENTITY = Activation("identity")
