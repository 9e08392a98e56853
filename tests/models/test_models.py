"""The three systems, against steps computed from equations written independently."""

import json
from pathlib import Path

import numpy as np
import pytest

from fhdp_mpc import models, solve
from tests.compiler.kernel_calls import evaluate, kernels_for

STEPS = json.loads(Path(__file__).with_name("steps.json").read_text())
SYSTEMS = ("pendulum", "cartpole", "quadcopter")


@pytest.mark.parametrize("system", SYSTEMS)
def test_plain_and_compiled_steps_match_the_reference(system):
    model, cases = getattr(models, system), STEPS[system]
    expected = [case["x_next"] for case in cases]
    for problem in (model.benchmark(), model.benchmark(limited=True), model.task()):
        plain = [problem.step(case["x"], case["u"]) for case in cases]
        np.testing.assert_allclose(plain, expected, rtol=1e-12, atol=1e-12)
    points = np.array([case["x"] + case["u"] for case in cases])
    compiled = evaluate(kernels_for(problem, "dynamics"), points, problem._parts.table[0])
    np.testing.assert_allclose(compiled, expected, rtol=1e-12, atol=1e-12)


def test_an_undamped_pendulum_keeps_its_energy_with_other_parameters():
    mass, length = 2.0, 3.0
    values = {"mass": mass, "length": length, "damping": 0}
    problem, torque = models.pendulum.benchmark().replace(parameters=values), 4.0

    def energy(angle, rate):
        return mass * length * (length * rate**2 / 2 - 9.81 * np.cos(angle)) - torque * angle

    assert energy(*problem.step([2, 1], torque)) == pytest.approx(energy(2, 1), rel=1e-5)


def test_the_cartpole_keeps_energy_and_gains_momentum_with_other_parameters():
    cart, pole, length, force = 2.0, 1.5, 3.0, 4.0
    values = {"cart_mass": cart, "pole_mass": pole, "pole_length": length}
    problem, state = models.cartpole.benchmark().replace(parameters=values), [0.3, 2, -1, 1]

    def invariants(time, position, angle, velocity, rate):
        sideways, upward = velocity + length * rate * np.cos(angle), length * rate * np.sin(angle)
        kinetic = (cart * velocity**2 + pole * (sideways**2 + upward**2)) / 2
        potential = -pole * 9.81 * length * np.cos(angle) - force * position
        return kinetic + potential, cart * velocity + pole * sideways - force * time

    after = invariants(0.1, *problem.step(state, force))
    assert after == pytest.approx(invariants(0, *state), rel=1e-4)


@pytest.mark.parametrize(("mass", "thrust"), [(0.65, 6.3765), (0.8, 7.848)])
def test_the_quadcopter_hovers_at_its_goal_for_free(mass, thrust):
    problem = models.quadcopter.benchmark(limited=True).replace(parameters={"mass": mass})
    solution = solve(problem, problem.parameters["goal"], method="ilqr")
    np.testing.assert_allclose(solution.controls, [[thrust, 0, 0, 0]] * 50, atol=1e-9)
    assert solution.cost == pytest.approx(0, abs=1e-15)
