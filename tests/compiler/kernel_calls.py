"""Calls compiled kernels as the solver does, through the arguments that `seam` lists."""

import ctypes

import numpy as np

from fhdp_mpc.compiler import seam
from fhdp_mpc.compiler.build import compile_once
from fhdp_mpc.compiler.graph import Expression, Graph
from fhdp_mpc.compiler.kernels import CompiledKernels
from fhdp_mpc.compiler.seam import LANES, Curvature, padded


def compiled(formula, size, parameter_count=0):
    """The kernels of `formula(call, z, p)`, where `call(name, *operands)` is one operation."""
    graph = Graph()

    def node(operand):
        return graph.constant(operand) if isinstance(operand, float) else operand

    outputs = formula(
        lambda name, *operands: graph.apply(name, *map(node, operands)),
        [graph.input("point", index) for index in range(size)],
        [graph.input("parameters", index) for index in range(parameter_count)],
    )
    return CompiledKernels(Expression(graph, [node(output) for output in outputs]), size)


def kernels_for(problem, name):
    return compile_once(problem, problem._parts.functions[name])


def run(address, names, **arguments):
    words = [arguments[name] for name in names]
    words = [word.ctypes.data if isinstance(word, np.ndarray) else word for word in words]
    seam.KERNEL(address)((ctypes.c_int64 * len(words))(*words))


def derivatives_at(kernels, centre, weights, parameters=(), *, curvature=True, start=1.0):
    """The Jacobian, and the Hessian of weights · f."""
    size, row = len(centre), padded(len(centre))
    jacobian, hessian = np.full((kernels.size, row), np.nan), np.full((row, row), start)
    run(
        kernels.derivatives(curvature=curvature),
        seam.DERIVATIVES,
        parameters=np.array(parameters, float),
        centre=np.array(centre, float),
        identity=np.eye(row),
        weights=np.array(weights, float),
        jacobian=jacobian,
        hessian=hessian,
        count=size,
    )
    return jacobian[:, :size], hessian[:size, :size] - start  # the kernel adds to what is there


def sigma_at(kernels, kind, centre, offsets, reference, weights, curvature, parameters):
    """The changes and scores, one row for each row of `offsets`."""
    count, size = offsets.shape
    room = count + -count % (2 * LANES)
    blocks = np.pad(offsets, ((0, room - count), (0, 0))).reshape(-1, LANES, size)
    changes, scores = np.full((len(blocks), kernels.size, LANES), np.nan), np.full(room, np.nan)
    rows = np.pad(curvature, ((0, 0), (0, padded(kernels.size) - kernels.size)))
    run(
        kernels.sigma(kind),
        seam.SIGMA,
        parameters=parameters,
        centre=centre,
        offsets=blocks.transpose(0, 2, 1).copy(),
        reference=reference,
        weights=weights,
        curvature=rows if kind is Curvature.MATRIX else np.diag(curvature).copy(),
        changes=changes,
        scores=scores,
        count=count,
    )
    return changes.transpose(0, 2, 1).reshape(room, -1)[:count], scores[:count]


def evaluate(kernels, points, parameters):
    """Call the `values` kernel on each row of `points`."""
    count, point_size = points.shape
    batch = np.zeros((padded(count), point_size))
    batch[:count] = points
    batch = np.ascontiguousarray(batch.reshape(-1, LANES, point_size).transpose(0, 2, 1))
    outputs = np.empty((len(batch), kernels.size, LANES))
    arguments = (ctypes.c_int64 * len(seam.VALUES))(
        parameters.ctypes.data,
        *(batch.ctypes.data, batch[0].size, outputs.ctypes.data, outputs[0].size),
        count,
    )
    seam.KERNEL(kernels.values())(arguments)
    return outputs.transpose(0, 2, 1).reshape(padded(count), kernels.size)[:count]
