"""A robot's problem, compiled: its optimum, its limits, a payload, a pickle and an export."""

import functools
import pickle
import re
import shutil
import sys

import numpy as np
import pytest
from scipy.optimize import minimize

from benchmarks.exported.programs import Loaded
from fhdp_mpc import MPCAgent, Status, solve
from fhdp_mpc.robots import Robot
from tests.robots.files import urdf_in

pytest.importorskip("mujoco")
START, TARGET = np.array([0.2, 0.9, 0, 0]), np.array([0.3, 0, 1.0])


@pytest.fixture(scope="module")
def robot(tmp_path_factory):
    return Robot.load(urdf_in(tmp_path_factory.mktemp("robot")))


@pytest.fixture(scope="module")
def problem(robot):
    def miss(x):
        return 100 * np.sum((robot.position(x[:2], "tip") - TARGET) ** 2) + 0.1 * x[2:] @ x[2:]

    def cost(x, u, p):
        return miss(x) + 0.01 * np.sum((u - robot.gravity(x[:2], masses={"tip": p.tip_mass})) ** 2)

    return robot.problem(dt=0.04, horizon=6, cost=cost, terminal_cost=miss, masses=["tip"])


def test_the_plan_is_scipys_optimum_on_the_numpy_model(problem):
    @functools.cache  # SciPy's differences share their first stages, and the limit shares them all
    def path_of(controls):
        if not controls:
            return (START,)
        path = path_of(controls[:-2])
        return *path, problem.step(path[-1], controls[-2:])

    def states(controls):
        return np.array(path_of(tuple(controls)))

    def cost(controls):
        *path, last = states(controls)
        return sum(map(problem.stage_cost, path, controls.reshape(-1, 2))) + problem.terminal_cost(
            last
        )

    solution = solve(problem, START)
    limit = {"type": "ineq", "fun": lambda controls: 9 - states(controls)[1:, 3] ** 2}
    best = minimize(
        cost, np.zeros(12), bounds=[(-30, 30), (-10, 10)] * 6, constraints=limit, tol=1e-9
    )
    assert solution.status is Status.CONVERGED
    assert solution.cost == pytest.approx(best.fun, rel=1e-5)
    assert np.abs(solution.states[:, 3]).max() == pytest.approx(3, abs=1e-4)


def test_the_first_guess_holds_the_robot_against_gravity(problem):
    held = problem.stage_cost(START, problem.control_guess(START, {"tip_mass": 0.0}))
    first = solve(problem, START, max_iterations=1).cost_history[0]
    assert first == pytest.approx(6 * held + problem.terminal_cost(START), rel=1e-9)


def test_a_payload_is_estimated_and_carried_to_the_target(robot, problem):
    plant, state = problem.replace(parameters={"tip_mass": 0.7}), START
    agent = MPCAgent(problem, estimate={"tip_mass": 0.5})
    for _ in range(60):
        state = plant.step(state, agent.act(state))
    assert agent.parameters["tip_mass"] == pytest.approx(0.7, abs=0.01)
    assert robot.position(state[:2], "tip") == pytest.approx(TARGET, abs=2e-3)


def test_a_pickled_agent_names_one_module_and_acts_alike(problem):
    agent = MPCAgent(problem)
    state = problem.step(START, agent.act(START))
    saved = pickle.dumps(agent)
    assert set(re.findall(rb"fhdp_mpc[\w.]*", saved)) == {b"fhdp_mpc.storage.pickles"}
    assert (pickle.loads(saved).act(state) == agent.act(state)).all()


@pytest.mark.skipif(not shutil.which("gcc") or sys.platform != "linux", reason="it links ELF")
def test_an_export_acts_as_the_agent(problem, tmp_path):
    agent, state = MPCAgent(problem, method="ilqr", max_iterations=1, restarts=0), START
    agent.export(tmp_path)
    exported = Loaded(tmp_path, 2)
    for _ in range(5):
        control = agent.act(state)
        assert exported.act(state) == pytest.approx(control, abs=1e-9)
        state = problem.step(state, control)
