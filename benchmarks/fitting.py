"""`fit` on simulated logs: how often its intervals hold the truth, and its time beside others'.

Times are of the processor, and leave out compiling, ours as well as CasADi's.
"""

import argparse
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.optimize import least_squares
from scipy.sparse import csc_matrix

from benchmarks.closed_loop import Array
from benchmarks.tables import markdown
from fhdp_mpc import Fit, Observer, Problem, fit, models, rk4

PENDULUM_TRUTH = {"mass": 1.3, "length": 0.6, "damping": 0.15}
PENDULUM = models.pendulum.benchmark().replace(dynamics=rk4(models.pendulum.dynamics, dt=0.05))
ENCODER = Observer(
    measurement=lambda x: x[:1], measurement_noise=0.02, process_noise=0, initial_deviation=0
)

CARTPOLE_TRUTH = {"pole_mass": 1.0, "pole_length": 0.5}
CARTPOLE = models.cartpole.benchmark().replace(dynamics=rk4(models.cartpole.dynamics, dt=0.02))
POSITIONS = Observer(
    measurement=lambda x: x[:2],
    measurement_noise=0.01,
    process_noise=[1e-5, 1e-5, 1e-3, 1e-3],
    initial_state=models.cartpole.UPRIGHT,
    initial_deviation=0.1,
)
BALANCING_GAIN = np.array([-30.0, 380.0, -50.0, 80.0])


def simulate(plant: Problem, controls: Array) -> Array:
    """The state before each control, from rest."""
    states = np.zeros((len(controls), plant.state_size))
    for k, control in enumerate(controls[:-1]):
        states[k + 1] = plant.step(states[k], control)
    return states


def pendulum_log(seed: int) -> tuple[Array, Array]:
    rng = np.random.default_rng(seed)
    controls = np.repeat(rng.choice([-1.5, 1.5], 50), 8)[:, np.newaxis]
    angles = simulate(PENDULUM.replace(parameters=PENDULUM_TRUTH), controls)[:, :1]
    return controls, angles + 0.02 * rng.normal(size=angles.shape)


def cartpole_log(seed: int, steps: int = 10_000) -> tuple[Array, Array]:
    """The pole is kept upright by feedback, while random forces push the cart about."""
    rng, upright = np.random.default_rng(seed), np.array(models.cartpole.UPRIGHT)
    pushes, state = np.repeat(rng.uniform(-30, 30, steps), 25), upright
    controls, readings = np.zeros((steps, 1)), np.zeros((steps, 2))
    for k in range(steps):
        readings[k] = state[:2] + POSITIONS.measurement_noise * rng.normal(size=2)
        controls[k] = pushes[k] - BALANCING_GAIN @ (np.append(readings[k], state[2:]) - upright)
        state = CARTPOLE.step(state, controls[k]) + POSITIONS.process_noise * rng.normal(size=4)
    return controls, readings


def errors_in_deviations(found: Fit, truth: dict[str, float]) -> Array:
    return np.array([(found.parameters[n] - truth[n]) / found.deviations[n] for n in truth])


def by_least_squares(controls: Array, angles: Array) -> Array:
    def residuals(values: Array) -> Array:
        model = PENDULUM.replace(parameters=dict(zip(PENDULUM_TRUTH, values, strict=True)))
        return simulate(model, controls)[:, 0] - angles[:, 0]

    return least_squares(residuals, [PENDULUM.parameters[name] for name in PENDULUM_TRUTH]).x


def ipopt_fit(controls: Array, readings: Array) -> Callable[[Array], Array]:
    """Multiple shooting with exact sparse derivatives, from the readings and their differences."""
    import casadi

    x, u, w = casadi.SX.sym("x", 4), casadi.SX.sym("u"), casadi.SX.sym("w", 2)

    def rates(state: Any) -> Any:
        sin, cos = casadi.sin(state[1]), casadi.cos(state[1])
        force = u + w[0] * sin * (w[1] * state[3] ** 2 + 9.81 * cos)
        acceleration = force / (CARTPOLE.parameters["cart_mass"] + w[0] * sin**2)
        return casadi.vertcat(state[2:], acceleration, -(acceleration * cos + 9.81 * sin) / w[1])

    dt, steps, slopes = CARTPOLE.dt or 0.0, len(controls), [rates(x)]
    for share in (0.5, 0.5, 1):
        slopes.append(rates(x + share * dt * slopes[-1]))
    following = x + dt / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])
    y, seen = casadi.SX.sym("y", 4), casadi.SX.sym("seen", 2)
    residual = casadi.vertcat(
        (y - following) / POSITIONS.process_noise, (x[:2] - seen) / POSITIONS.measurement_noise
    )
    cost, given = casadi.sumsqr(residual) / (2 * steps), [x, y, u, seen, w]
    stage = casadi.Function("stage", given, [cost])
    curvature = casadi.densify(casadi.hessian(cost, casadi.vertcat(w, x, y))[0])
    states, values = casadi.MX.sym("states", 4, steps), casadi.MX.sym("values", 2)
    path = states[:, :-1], states[:, 1:], controls[:-1].T, readings[:-1].T, values
    program = {"x": casadi.veccat(values, states), "f": casadi.sum2(stage.map(steps - 1)(*path))}

    # CasADi takes minutes to colour a Hessian with two dense rows, so the stages' are added up.
    places = np.c_[np.tile([0, 1], (steps - 1, 1)), 4 * np.c_[: steps - 1] + np.arange(2, 10)]
    rows, columns = np.tile(places, 10).ravel(), places.repeat(10, axis=1).ravel()
    upper, size = np.flatnonzero(rows <= columns), program["x"].numel()
    entries, targets = np.unique(columns[upper] * size + rows[upper], return_inverse=True)
    adding = casadi.DM(
        csc_matrix((np.ones(len(upper)), (targets, upper)), (len(entries), len(rows)))
    )
    blocks = casadi.Function("curvature", given, [curvature]).map(steps - 1)(*path)
    pattern = casadi.Sparsity.triplet(size, size, list(entries % size), list(entries // size))
    factor, none = casadi.MX.sym("factor"), [casadi.MX.sym("none", 0) for _ in range(2)]
    hessian = casadi.MX(pattern, factor * (adding @ casadi.vec(blocks)))
    options: dict[str, Any] = {
        "print_time": False,
        "ipopt": {"print_level": 0, "sb": "yes", "max_cpu_time": 20},
    }
    options["hess_lag"] = casadi.Function(
        "hessian", [program["x"], none[0], factor, none[1]], [hessian]
    )
    solver = casadi.nlpsol("fit", "ipopt", program, options)
    first = np.hstack([readings, np.gradient(readings, dt, axis=0)]).ravel()
    low = np.append([0, 0], np.full(first.size, -np.inf))
    return lambda guess: solver(x0=np.append(guess, first), lbx=low)["x"].full()[:2, 0]


def timed(call: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    started = time.process_time()
    return call(*arguments, **options), time.process_time() - started


def pendulum(count: int, compared: int) -> None:
    fit(PENDULUM, *pendulum_log(0), observer=ENCODER)
    errors, failures, seconds = [], 0, []
    for seed in range(count):
        log = pendulum_log(seed)
        found, ours = timed(fit, PENDULUM, *log, observer=ENCODER)
        errors.append(errors_in_deviations(found, PENDULUM_TRUTH))
        failures += not (found.message.startswith("Converged") and np.abs(errors[-1]).max() < 5)
        if seed < compared:
            values, theirs = timed(by_least_squares, *log)
            is_right = np.allclose(values, list(PENDULUM_TRUTH.values()), rtol=0.05)
            seconds.append((ours, theirs, is_right))
    held = np.mean(np.abs(errors) < 1.96, axis=0)
    rows = [[name, f"{share:.1%}"] for name, share in zip(PENDULUM_TRUTH, held, strict=True)]
    print(markdown([f"{count} logs of the pendulum", "95% intervals that hold the truth"], rows))
    ours, theirs, _ = np.median(seconds, axis=0)
    print(
        f"{failures} fits failed. On {len(seconds)} logs the median fit takes {1e3 * ours:.1f} ms. "
        f"least_squares takes {1e3 * theirs:.0f} ms, {theirs / ours:.0f} times as long, and is "
        f"right on {sum(each[2] for each in seconds)}.\n"
    )


def cartpole(seed: int) -> None:
    log, truth, rows = cartpole_log(seed), np.array(list(CARTPOLE_TRUTH.values())), []
    by_ipopt = ipopt_fit(*log)
    for factors in ([1.5, 1.5], [1.5, 0.5], [0.5, 1.5], [0.5, 0.5]):
        guess = CARTPOLE.replace(parameters=dict(zip(CARTPOLE_TRUTH, factors * truth, strict=True)))
        options: dict[str, Any] = {"estimate": list(CARTPOLE_TRUTH), "observer": POSITIONS}
        fit(guess, log[0][:50], log[1][:50], **options)
        found, ours = timed(fit, guess, *log, **options)
        values, theirs = timed(by_ipopt, factors * truth)
        cells = [f"{found.parameters[n]:.4f} ± {found.deviations[n]:.4f}" for n in CARTPOLE_TRUTH]
        cells += [f"{ours:.2f}", *(f"{value:.4f}" for value in values), f"{theirs:.2f}"]
        rows.append([str(factors * truth), *cells, f"{theirs / ours:.1f}"])
    headings = ["guess", "mass (1)", "length (0.5)", "s", "IPOPT's mass", "length", "s", "ratio"]
    print(markdown(headings, rows))


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    systems = ["pendulum", "cartpole"]
    parser.add_argument("--systems", nargs="+", choices=systems, default=systems)
    parser.add_argument("--logs", type=int, default=200, help="of the pendulum")
    parser.add_argument("--compared", type=int, default=10, help="of them, with least_squares")
    parser.add_argument("--seed", type=int, default=0, help="of the cart-pole's log")
    options = parser.parse_args(arguments)
    if "pendulum" in options.systems:
        pendulum(options.logs, options.compared)
    if "cartpole" in options.systems:
        cartpole(options.seed)


if __name__ == "__main__":
    main()
