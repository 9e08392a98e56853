"""A multilayer perceptron, as a parameter of a problem."""

import itertools
import reprlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from fhdp_mpc.problem import torch_modules, validation
from fhdp_mpc.problem.activations import IDENTITY, Activation
from fhdp_mpc.problem.errors import ShapeError
from fhdp_mpc.problem.validation import Array
from fhdp_mpc.storage.pickles import Stored


class Layer(NamedTuple):
    """A layer's sizes, and where in a row of weights its `matrix` and its `bias` start."""

    inputs: int
    outputs: int
    matrix: int
    bias: int
    activation: Activation


class Architecture(NamedTuple):
    """All of a network but its weights, and so all that is compiled.

    The weights are one row: for each layer W, column by column, then b.
    """

    sizes: tuple[int, ...]
    activations: tuple[Activation, ...]

    @property
    def size(self) -> int:
        return sum((inputs + 1) * outputs for inputs, outputs in itertools.pairwise(self.sizes))

    def places(self, start: int = 0) -> Iterator[Layer]:
        for sizes, activation in zip(itertools.pairwise(self.sizes), self.activations, strict=True):
            inputs, outputs = sizes
            yield Layer(inputs, outputs, start, start + inputs * outputs, activation)
            start += (inputs + 1) * outputs

    def layers_in(self, weights: Array) -> tuple[tuple[Array, Array], ...]:
        return tuple(
            (
                weights[layer.matrix : layer.bias].reshape(layer.inputs, layer.outputs).T,
                weights[layer.bias : layer.bias + layer.outputs],
            )
            for layer in self.places()
        )

    def check_input(self, shape: tuple[int, ...]) -> None:
        if shape[-1] != self.sizes[0]:
            raise ShapeError(
                f"The network ({self}) was given shape {shape}. Give it {self.sizes[0]} numbers, "
                "or rows of that many."
            )

    def __str__(self) -> str:
        stages = (
            f"{size}" if activation == IDENTITY else f"{size} {activation}"
            for size, activation in zip(self.sizes, (IDENTITY, *self.activations), strict=True)
        )
        return ", ".join(stages)


class Network(Stored):
    """A multilayer perceptron. Give it as one of a problem's `parameters`, and call `p.net(h)`.

    It holds a float64 copy of the weights, and never changes. For new weights, give a new network
    of the same sizes and activations to `set_parameters`; that needs no recompiling.

    Args:
        layers: A pair (W, b) for each layer, which computes W @ h + b.
        activation: What follows each layer but the last: "tanh", "relu", "silu", "elu", "gelu",
            "gelu_tanh", "softplus", "sigmoid" or "identity". Or a list of one for each of those
            layers, and perhaps one more for the last.
    """

    def __init__(self, layers: Any, *, activation: str | Sequence[Any] = "tanh") -> None:
        pairs = _checked_layers(layers)
        sizes = (pairs[0][0].shape[1], *(len(bias) for _, bias in pairs))
        self._architecture = Architecture(sizes, _checked_activations(activation, len(pairs)))
        parts = [part for matrix, bias in pairs for part in (matrix.T.ravel(), bias)]
        self._weights = validation.read_only(np.concatenate(parts))

    @classmethod
    def from_torch(cls, module: Any) -> "Network":
        """A copy of a `torch.nn.Sequential` of linear layers and activations, as it is now."""
        layers, activations = torch_modules.layers_of(module)
        return cls(layers, activation=activations)

    @property
    def architecture(self) -> Architecture:
        return self._architecture

    @property
    def weights(self) -> Array:
        """All of them in one read-only row."""
        return self._weights

    @property
    def layers(self) -> tuple[tuple[Array, Array], ...]:
        """Each layer's (W, b), read-only."""
        return self._architecture.layers_in(self._weights)

    def __call__(self, inputs: Any) -> Any:
        """The outputs for one vector of inputs, or for each along the last axis of an array."""
        h = np.atleast_1d(np.asarray(inputs, np.float64))
        self._architecture.check_input(h.shape)
        pairs = zip(self.layers, self._architecture.activations, strict=True)
        for (matrix, bias), activation in pairs:
            h = activation(h @ matrix.T + bias)
        return h

    def __repr__(self) -> str:
        return f"Network({self._architecture})"

    def _stored(self) -> dict[str, Any]:
        return {
            "layers": self.layers,
            "activations": list(map(tuple, self._architecture.activations)),
        }

    def _restore(self, data: dict[str, Any]) -> None:
        activations = [Activation(*each) for each in data["activations"]]
        Network.__init__(self, data["layers"], activation=activations)


def with_weights(architecture: Architecture, weights: Array) -> Network:
    """A network on a copy of a row of weights that has been checked before."""
    network = object.__new__(Network)
    network._architecture, network._weights = architecture, validation.read_only(weights.copy())
    return network


def as_networks(value: Any) -> Network | tuple[Network, ...] | None:
    """A network or an ensemble, from ours or torch's. None for a value of any other kind."""

    def is_one(each: Any) -> bool:
        return isinstance(each, Network) or torch_modules.is_module(each)

    def converted(each: Any) -> Network:
        if not is_one(each):
            raise TypeError(f"An ensemble holds networks alone, not {reprlib.repr(each)}.")
        return each if isinstance(each, Network) else Network.from_torch(each)

    if isinstance(value, list | tuple) or torch_modules.is_module(value, "ModuleList"):
        return tuple(map(converted, value)) if any(map(is_one, value)) else None
    return converted(value) if is_one(value) else None


def _unpickle(version: int, sizes: Any, activations: Any, weights: Array) -> Network:
    """Pickles of format 2 call this."""
    activations = tuple(Activation(*each) for each in activations)
    return with_weights(Architecture(sizes, activations), weights)


def _checked_layers(layers: Any) -> list[tuple[Array, Array]]:
    if torch_modules.is_module(layers):
        raise TypeError("layers is a torch module. Use Network.from_torch(module).")
    try:
        given = [(matrix, bias) for matrix, bias in layers]
    except (TypeError, ValueError):
        raise TypeError(f"layers must list pairs (W, b), not {reprlib.repr(layers)}.") from None
    if not given:
        raise ValueError("A Network needs at least one layer (W, b).")
    pairs: list[tuple[Array, Array]] = []
    for index, pair in enumerate(given):
        matrix = validation.real_array(f"W of layer {index}", pair[0])
        bias = np.atleast_1d(validation.real_array(f"b of layer {index}", pair[1]))
        if matrix.ndim != 2 or not matrix.size or bias.shape != matrix.shape[:1]:
            raise ValueError(
                f"Layer {index} has W of shape {matrix.shape} and b of shape {bias.shape}. "
                "It computes W @ h + b, so give shapes (outputs, inputs) and (outputs,)."
            )
        if pairs and matrix.shape[1] != len(pairs[-1][1]):
            raise ValueError(
                f"Layer {index} takes {matrix.shape[1]} inputs, but the layer before it gives "
                f"{len(pairs[-1][1])}. Give each W the shape (outputs, inputs)."
            )
        pairs.append((matrix, bias))
    return pairs


def _checked_activations(activation: Any, layers: int) -> tuple[Activation, ...]:
    if not isinstance(activation, list | tuple):
        return (*[Activation.named(activation)] * (layers - 1), IDENTITY)
    if len(activation) not in (layers - 1, layers):
        raise ValueError(
            f"activation lists {len(activation)} for {layers} layers. "
            f"Give one name, or {layers - 1}, or {layers} to include the last layer."
        )
    return (*map(Activation.named, activation), IDENTITY)[:layers]
