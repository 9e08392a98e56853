"""Reads the layers of a torch module. Whoever has one has imported torch, so this never does."""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from fhdp_mpc.problem.activations import IDENTITY, Activation
from fhdp_mpc.problem.validation import Array

_ACTIVATIONS = ("Tanh", "ReLU", "SiLU", "ELU", "GELU", "Softplus", "Sigmoid")
_OTHERWISE = (
    "Leave it out, or call the module from a function with vectorized=True, as a black box."
)


def is_module(value: Any, kind: str = "Module") -> bool:
    return isinstance(value, getattr(sys.modules.get("torch.nn"), kind, ()))


def layers_of(module: Any) -> tuple[list[tuple[Array, Array]], list[Activation]]:
    """Each linear layer's (W, b) in float64, and the activation that follows it."""
    if not is_module(module):
        raise TypeError(f"from_torch takes a torch.nn.Sequential, not {type(module).__name__}.")
    layers: list[tuple[Array, Array]] = []
    activations: list[Activation] = []
    for part in _parts_of(module):
        if _acts_as(part, "Linear"):
            matrix = _numbers(part.weight)
            layers.append(
                (matrix, np.zeros(len(matrix)) if part.bias is None else _numbers(part.bias))
            )
            activations.append(IDENTITY)
            continue
        activation = _activation(part)
        if activations[-1:] != [IDENTITY]:
            raise ValueError(f"The module's {part} does not follow a Linear layer. {_OTHERWISE}")
        activations[-1] = activation
    return layers, activations


def linear_layers(module: Any) -> list[Any]:
    return [part for part in _parts_of(module) if _acts_as(part, "Linear")]


def _parts_of(module: Any) -> Iterator[Any]:
    if module._forward_hooks or module._forward_pre_hooks:
        raise ValueError(
            f"The module's {type(module).__name__} has a forward hook, which a Network cannot run. "
            "Remove the hook."
        )
    if _acts_as(module, "Sequential"):
        for part in module:
            yield from _parts_of(part)
    elif not _acts_as(module, "Identity"):
        yield module


def _acts_as(module: Any, kind: str) -> bool:
    """A subclass with a `forward` of its own may compute anything."""
    original = getattr(sys.modules["torch.nn"], kind)
    forward = getattr(module.forward, "__func__", None)
    return isinstance(module, original) and forward is original.forward


def _activation(part: Any) -> Activation:
    match next((kind for kind in _ACTIVATIONS if _acts_as(part, kind)), None):
        case None:
            raise ValueError(
                f"A Network cannot hold a {type(part).__name__}. It takes a Sequential of Linear, "
                f"{', '.join(_ACTIVATIONS)}. {_OTHERWISE}"
            )
        case "ELU":
            return Activation("elu", (float(part.alpha),))
        case "Softplus":
            return Activation("softplus", (float(part.beta), float(part.threshold)))
        case "GELU" if part.approximate == "tanh":
            return Activation("gelu_tanh")
        case kind:
            return Activation(kind.lower())


def _numbers(tensor: Any) -> Array:
    if tensor.is_complex():
        raise ValueError("The module's weights are complex. A Network takes real numbers.")
    return np.asarray(tensor.detach().cpu().double().numpy())
