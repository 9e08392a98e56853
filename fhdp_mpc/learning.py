"""MPC as a layer of a torch model."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from fhdp_mpc.adapters.cores import usable_cores
from fhdp_mpc.extras import require_extra
from fhdp_mpc.lowering.cells import Values, check_changeable, checked_change, given_weights
from fhdp_mpc.lowering.slopes import Key, value_of
from fhdp_mpc.problem import torch_modules, validation
from fhdp_mpc.problem.parameters import Schedule
from fhdp_mpc.problem.problem import Problem, checked_problem
from fhdp_mpc.problem.settings import BOUNDS
from fhdp_mpc.solver.batches import LAST_CONTROL, PLAN, START, BatchSolver, Rows, like
from fhdp_mpc.solver.core.learning.layouts import SOLVE
from fhdp_mpc.solver.methods import Method, checked_method
from fhdp_mpc.solver.solver import Budget
from fhdp_mpc.storage.pickles import Stored

require_extra("torch", extra="torch", purpose="MPCLayer")

import torch  # noqa: E402

__all__ = ["MPCLayer", "Plans"]

_TOLERANCE = 1e-9  # as for `solve`


class Plans(NamedTuple):
    """A plan for each start: (B, N + 1, n), (B, N, s), (B,) and (B,). All are finite.

    Where `converged` is False the plan is the solver's last, or zeros, and gives no gradient.
    """

    states: torch.Tensor
    controls: torch.Tensor
    cost: torch.Tensor
    converged: torch.Tensor


class MPCLayer(Stored, torch.nn.Module):
    """Solves a batch of problems, and differentiates their optima. See docs/learning.md.

    Args:
        problem: Its functions must compile.
        method: "ddp", "ilqr", "spdp", "udp", or settings such as `SPDP(...)`.
        smoothing: The weight of a barrier on every limit, in units of the cost. It rounds the
            corners of the plan, so that a saturated control still has a gradient.
        max_iterations: For each row.
        warm_start: Each row first tries Newton's method from its optimum in the last call.
        threads: By default one for each core.
    """

    def __init__(
        self,
        problem: Problem,
        *,
        method: Method | str = "ddp",
        smoothing: float = 0.0,
        max_iterations: int = 1000,
        warm_start: bool = True,
        threads: int | None = None,
    ) -> None:
        torch.nn.Module.__init__(self)
        self.problem, self.method = checked_problem(problem), checked_method(method)
        self.smoothing = validation.positive_number("smoothing", smoothing, allow_zero=True)
        self.max_iterations = validation.whole_number("max_iterations", max_iterations, minimum=1)
        self.warm_start = validation.flag("warm_start", warm_start)
        self.threads = threads
        if threads is not None:
            self.threads = validation.whole_number("threads", threads, minimum=1)
        budget = Budget.alike(self.max_iterations, _TOLERANCE)
        self._solver = BatchSolver(self.problem, self.method, budget)
        self.reset()

    def reset(self) -> None:
        """Forget the last call's plans."""
        self._last: dict[str, Any] = {"count": 0}

    def forward(
        self,
        x0: Any,
        *,
        initial_controls: Any = None,
        previous_control: Any = None,
        **parameters: Any,
    ) -> Plans:
        """Each argument but `x0` may have a leading B, or else holds for all rows.

        Args:
            x0: (B, n).
            initial_controls: A first guess, (N, s). It takes the place of the warm start.
            previous_control: What the first move is counted from.
            **parameters: What `set_parameters` takes, or tensors in its place. A network may be
                a torch module.
        """
        problem, x0 = self.problem, _tensor(x0)
        if x0.ndim != 2 or x0.shape[1] != problem.state_size or not len(x0):
            raise ValueError(f"x0 has shape {tuple(x0.shape)}. Give (B, {problem.state_size}).")
        count, values, size = len(x0), Values.of(problem), (problem.control_size,)
        tensors: dict[Key, torch.Tensor] = {}
        for name, given in parameters.items():
            tensors |= self._take(values, name, given, count)
        differ = {key: _numbers(each) for key, each in tensors.items() if len(each) > 1}
        tensors, last = {START: x0, **tensors}, None
        if previous_control is not None:
            each = _batched("previous_control", _tensor(previous_control), [size], count)
            tensors[LAST_CONTROL], last = each, _numbers(each.expand(count, -1))
        rows = self._solver.pose(Rows(values, differ), _numbers(x0), last)
        fields = rows.fields
        fields["smoothing"] = self.smoothing
        if initial_controls is not None:
            shape = (problem.horizon, *size)
            guesses = _batched("initial_controls", _tensor(initial_controls), [shape], count)
            fields["guesses"] = np.nan_to_num(_numbers(guesses.expand(count, -1, -1)))
            fields["has_guesses"] = True
        elif self.warm_start and self._last["count"] == count:
            fields |= {name: self._last[name].copy() for name in PLAN}
            fields["converged"][(fields["converged"] == 0) & (self._last["converged"] > 0)] = 1
        threads = self.threads or usable_cores()
        self._solver.run(SOLVE, rows, threads)
        self._last = fields
        return Plans(*_Optima.apply(self._solver, rows, threads, list(tensors), *tensors.values()))

    def _take(self, values: Values, name: str, given: Any, count: int) -> dict[Key, torch.Tensor]:
        """Set the value if all rows share it. Returns its full tensors, with a leading 1 or B."""
        problem, tensors = self.problem, {}
        check_changeable(problem, name)
        is_pair = name in BOUNDS and name in values.settings
        if is_pair and not (isinstance(given, tuple | list | torch.Tensor) and len(given) == 2):
            raise TypeError(f"{name} must be a pair (low, high), not {given!r}.")
        parts: Any = {(name, 0): given[0], (name, 1): given[1]} if is_pair else {name: given}
        for key, part in parts.items():
            modules = part if isinstance(part, list | tuple) else [part]
            if modules and all(map(torch_modules.is_module, modules)):
                tensors[key] = torch.cat([_flat_weights(each) for each in modules])[None]
            elif isinstance(part, torch.Tensor | np.ndarray):
                tensors[key] = full = self._in_full(values, key, _tensor(part), count)
                if len(full) == 1:
                    parts[key] = like(value_of(values, key), _numbers(full)[0])
                elif is_pair:  # each row's own are checked as it is posed
                    free = np.full(full.shape[1:], np.inf if key[1] else -np.inf)
                    parts[key] = like(value_of(values, key), free)
                else:
                    return tensors
        value = tuple(parts.values()) if is_pair else parts[name]
        values.update({name: checked_change(problem, name, value)}, 0)
        return tensors

    def _in_full(self, values: Values, key: Key, given: torch.Tensor, count: int) -> torch.Tensor:
        problem, program, own = self.problem, self._solver.program, value_of(values, key)
        steps = (len(own.rows),) if isinstance(own, Schedule) else ()
        if isinstance(key, str) and key in values.parameters:
            return _batched(key, given, [(*steps, *program.layout.shapes[key])], count)
        name = key if isinstance(key, str) else key[0]
        is_of_states = name.startswith(("state", "terminal"))
        size = problem.state_size if is_of_states else problem.control_size
        forms = [(*steps, size), steps]
        if isinstance(key, str):  # where B equals the size, the problem's own form decides
            declared = given_weights(problem)[name]
            declared = np.shape(declared.rows if isinstance(declared, Schedule) else declared)
            forms = sorted([*forms, (*steps, size, size)], key=lambda form: form != declared)
        full = _batched(name, given, forms, count)
        axes = full.ndim - 1 - len(steps)
        if axes == 0:
            full = full[..., None].expand(*full.shape, size)
        if isinstance(key, tuple):
            return full
        return torch.diag_embed(full) if axes < 2 else (full + full.mT) / 2

    def extra_repr(self) -> str:
        return f"{self.problem!r}, method={self.method!r}"

    def _stored(self) -> dict[str, Any]:
        names = ("problem", "method", "smoothing", "max_iterations", "warm_start", "threads")
        return {name: getattr(self, name) for name in names}


class _Optima(torch.autograd.Function):
    """The plans of rows that have been solved, as a function of their tensors."""

    @staticmethod
    def forward(
        ctx: Any, solver: BatchSolver, rows: Rows, threads: int, keys: list[Key], *tensors: Any
    ) -> Any:
        ctx.batch = solver, rows, threads, keys
        ctx.kinds = [(len(each), each.dtype, each.device) for each in tensors]
        fields, at, x0 = rows.fields, solver.program.variables, tensors[0]
        points, costs, largest = fields["points"], fields["costs"], torch.finfo(x0.dtype).max
        sizes = np.maximum(points.max(axis=(1, 2)), -points.min(axis=(1, 2)))
        is_finite = (np.maximum(sizes, np.abs(costs)) <= largest) & (fields["converged"] >= 0)
        results = [points[..., at.x].copy(), points[:, :-1, at.u].copy(), costs.copy()]
        for each in results:
            each[~is_finite] = 0
        ctx.is_kept = is_finite & (fields["converged"] > 0)
        converged = torch.tensor(ctx.is_kept, device=x0.device)
        ctx.mark_non_differentiable(converged)
        return *(torch.from_numpy(each).to(x0) for each in results), converged

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *slopes: torch.Tensor) -> Any:
        solver, rows, threads, keys = ctx.batch
        needed = list(itertools.compress(keys, ctx.needs_input_grad[4:]))
        loss = tuple(each.cpu().double().numpy() for each in slopes[:3])
        found, _ = solver.pull_back(rows, needed, loss, threads)
        results = dict.fromkeys(keys)
        for key, (count, dtype, device) in zip(keys, ctx.kinds, strict=True):
            if key in needed:
                found[key][~ctx.is_kept] = 0
                slope = found[key] if count > 1 else found[key].sum(axis=0, keepdims=True)
                results[key] = torch.from_numpy(slope).to(device, dtype).nan_to_num()
        return None, None, None, None, *results.values()


def _tensor(value: Any) -> torch.Tensor:
    if not isinstance(value, torch.Tensor):
        return torch.tensor(validation.numbers_in("An argument of the layer", value))
    return value if value.is_floating_point() else value.double()


def _numbers(tensor: torch.Tensor) -> Any:
    return np.array(tensor.detach().cpu().double().numpy(), order="C")


def _batched(
    name: str, given: torch.Tensor, forms: list[tuple[int, ...]], count: int
) -> torch.Tensor:
    """In the first of the forms that it has, with a leading 1 or B."""
    for form in forms:
        if given.shape == form:
            return given[None]
        if given.shape in ((1, *form), (count, *form)):
            return given
    raise ValueError(
        f"{name} has shape {tuple(given.shape)}. Give {' or '.join(map(str, forms))}, with or "
        f"without a leading {count} for the rows. For a value at each stage, declare a Schedule."
    )


def _flat_weights(module: Any) -> torch.Tensor:
    """As a `Network` lays them out, and still tied to the module's own."""
    parts = []
    for layer in torch_modules.linear_layers(module):
        bias = layer.weight.new_zeros(len(layer.weight)) if layer.bias is None else layer.bias
        parts += [layer.weight.T.ravel(), bias]
    return torch.cat(parts)
