"""Solves and gradients of a batch of bounded LQ problems, beside acados and mpc.pytorch.

After Frey et al., "Differentiable Nonlinear Model Predictive Control". Every solve is cold. The
loss is the sum of all first controls, and the gradient is by A, B, b and H: 248 numbers.
"""

import argparse
import contextlib
import io
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from benchmarks.closed_loop import Array
from benchmarks.tables import markdown
from fhdp_mpc import Problem

STATES, CONTROLS, HORIZON = 8, 4, 20
Contender = Callable[[Array], tuple[Array, dict[str, Array]]]


def lq_batch(count: int = 128, limit: float = 1.0) -> tuple[Problem, Array]:
    """The problem, and the starts."""
    rng, n, s = np.random.default_rng(0), STATES, CONTROLS
    parameters = {"A": np.eye(n) + 0.2 * rng.normal(size=(n, n)), "B": rng.normal(size=(n, s))}
    problem = Problem(
        dynamics=lambda x, u, p: p.A @ x + p.B @ u + p.b,
        cost=lambda x, u, p: np.append(x, u) @ p.H @ np.append(x, u) / 2,
        terminal_cost=lambda x, p: x @ p.H[:n, :n] @ x / 2,
        state_size=n,
        control_size=s,
        horizon=HORIZON,
        control_bounds=(-limit, limit),
        parameters=parameters | {"b": 0.1 * rng.normal(size=n), "H": np.eye(n + s)},
    )
    return problem, rng.normal(size=(count, n))


def with_torch(problem: Problem, first_controls: Callable[..., Any]) -> Contender:
    import torch

    def run(starts: Array) -> tuple[Array, dict[str, Array]]:
        p = {
            name: torch.tensor(each, requires_grad=True)
            for name, each in problem.parameters.items()
        }
        controls = first_controls(torch.tensor(starts), **p)
        controls.sum().backward()
        return controls.detach().numpy(), {name: np.asarray(each.grad) for name, each in p.items()}

    return run


def ours(problem: Problem, threads: int) -> Contender:
    from fhdp_mpc.learning import MPCLayer

    layer = MPCLayer(problem, warm_start=False, threads=threads)
    return with_torch(problem, lambda starts, **p: layer(starts, **p).controls[:, 0])


def acados(problem: Problem, count: int) -> Contender:
    from benchmarks.peers.acados_adjoints import AcadosAdjoints

    return AcadosAdjoints(dict(problem.parameters), HORIZON, problem.control_bounds[1][0], count)


def mpc_pytorch(problem: Problem, count: int) -> Contender:
    """Its last stage has a control too, which moves nothing and so stays 0."""
    import torch
    from mpc import mpc

    limit = float(problem.control_bounds[1][0])
    options = {"u_lower": -limit, "u_upper": limit, "lqr_iter": 20, "eps": 1e-5, "verbose": -1}
    solver = mpc.MPC(
        STATES, CONTROLS, HORIZON + 1, n_batch=count, exit_unconverged=False, **options
    )

    def first_controls(starts: Any, **p: Any) -> Any:
        of_states = (torch.arange(STATES + CONTROLS) < STATES).double()
        last = p["H"] * torch.outer(of_states, of_states) + torch.diag(1 - of_states)
        weights = torch.stack([p["H"]] * HORIZON + [last])[:, None].repeat(1, count, 1, 1)
        slopes = torch.cat([p["A"], p["B"]], 1).repeat(HORIZON, count, 1, 1)
        dynamics = mpc.LinDx(slopes, p["b"].repeat(HORIZON, count, 1))
        with contextlib.redirect_stdout(io.StringIO()):
            return solver(
                starts, mpc.QuadCost(weights, torch.zeros_like(weights[..., 0])), dynamics
            )[1][0]

    return with_torch(problem, first_controls)


def main(arguments: Sequence[str] | None = None) -> None:
    import torch

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=128)
    parser.add_argument("--limit", type=float, default=1.0, help="of each control")
    parser.add_argument("--rounds", type=int, default=15)
    peers = {"acados": acados, "mpc.pytorch": mpc_pytorch}
    parser.add_argument("--peers", nargs="*", choices=peers, default=list(peers))
    options = parser.parse_args(arguments)
    torch.set_num_threads(1)
    problem, starts = lq_batch(options.rows, options.limit)
    contenders = {"MPCLayer": ours(problem, 1), "MPCLayer, 2 threads": ours(problem, 2)}
    for name in options.peers:
        try:
            contenders[name] = peers[name](problem, options.rows)
        except ModuleNotFoundError as error:
            print(f"Skipping {name}: {error}.")
    results = {name: each(starts) for name, each in contenders.items()}
    seconds: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(options.rounds):
        for name, each in contenders.items():
            started = time.perf_counter()
            each(starts)
            seconds[name].append(time.perf_counter() - started)
    (controls, gradient), base, rows = results["MPCLayer"], np.median(seconds["MPCLayer"]), []
    for name, (other_controls, other) in results.items():
        miss = max(
            np.abs(other[n] - each).max() / np.abs(each).max() for n, each in gradient.items()
        )
        median, apart = np.median(seconds[name]), np.abs(other_controls - controls).max()
        rows.append(
            [name, f"{1e3 * median:.1f}", f"{median / base:.2f}", f"{apart:.0e}", f"{miss:.0e}"]
        )
    print(
        markdown(
            ["", "median ms", "over ours", "controls differ by", "gradients, relatively"], rows
        )
    )


if __name__ == "__main__":
    main()
