"""A `Network` in a trace: a few vector nodes for each layer."""

from typing import Any

import numpy as np

from fhdp_mpc.compiler.storage import Constants, Stored
from fhdp_mpc.compiler.tracing.arrays import as_array
from fhdp_mpc.compiler.tracing.boundary import nodes_of, parameters_in, symbols_at
from fhdp_mpc.compiler.tracing.products import entries_of, vector_of
from fhdp_mpc.compiler.tracing.tape import op, refuse
from fhdp_mpc.problem.network import Architecture, Network


class TracedNetwork:
    """A network whose weights lie from `start` on, in `constants` or else in the parameters."""

    def __init__(self, architecture: Architecture, start: int, constants: Constants | None) -> None:
        vars(self).update(architecture=architecture, _start=start, _constants=constants)

    architecture: Architecture
    _start: int
    _constants: Constants | None

    @classmethod
    def frozen(cls, network: Network) -> "TracedNetwork":
        return cls(network.architecture, 0, Constants(network.weights))

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return Network

    @property
    def weights(self) -> Any:
        if self._constants is None:
            weights = parameters_in(slice(self._start, self._start + self.architecture.size))
        else:
            weights = self._constants.values[...]
        weights.flags.writeable = False
        return weights

    @property
    def layers(self) -> Any:
        return self.architecture.layers_in(self.weights)

    def __setattr__(self, name: str, value: Any) -> None:
        refuse("it changes a Network; give a new one to set_parameters")

    def __deepcopy__(self, memo: Any) -> "TracedNetwork":
        return self

    def __call__(self, inputs: Any) -> Any:
        rows = np.atleast_1d(as_array(inputs, float))
        self.architecture.check_input(rows.shape)
        outputs = [self._forward(row) for row in rows.reshape(-1, rows.shape[-1])]
        return as_array(outputs).reshape(*rows.shape[:-1], -1)

    def _forward(self, row: Any) -> Any:
        vector = vector_of(row)
        for layer in self.architecture.places(self._start):
            shape, strides = (layer.outputs, layer.inputs), (1, layer.outputs)
            matrix = Stored(self._constants, layer.matrix, shape, strides)
            bias = op("stored", payload=Stored(self._constants, layer.bias, shape[:1], (1,)))
            # Elementwise operations take a vector node as they take any other.
            total = symbols_at([op("add", op("product", vector, payload=matrix), bias)])
            (vector,) = nodes_of(layer.activation(total))
        return entries_of(vector, self.architecture.sizes[-1])
