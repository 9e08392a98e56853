"""Exported controllers, linked and run. An export takes seconds, so these share a few."""

import shutil
import sys

import gymnasium as gym
import numpy as np
import pytest

from benchmarks.constrained import problem_of
from benchmarks.exported import programs
from benchmarks.exported.programs import STRICT, Loaded, run
from fhdp_mpc import MPCAgent, Network, Preview, Problem, QuadraticCost, Soft, rk4
from fhdp_mpc.cli import main

BAD_INPUT = -1
STATUSES = ["CONVERGED", "ITERATION_LIMIT", "STALLED", "FAILED"]
INF = np.inf


def needs(*tools):
    missing = [tool for tool in tools if not shutil.which(tool)]
    return pytest.mark.skipif(bool(missing), reason=f"it needs {missing}")


pytestmark = [needs("gcc"), pytest.mark.skipif(sys.platform != "linux", reason="it links ELF")]


def drag(seed):
    random = np.random.default_rng(seed)
    layers = [(random.normal(size=(5, 2)), random.normal(size=5)), (np.full((1, 5), 0.05), [0.0])]
    return Network(layers, activation="tanh")


def sledge(x, u, p):
    return [x[1], u[0] / p.mass - p.slope * np.sin(x[0]) - p.drag(x)[0] + p.wind]


SLEDGE = Problem(
    dynamics=rk4(sledge, dt=0.1),
    cost=QuadraticCost(goal=[1, 0], state_weight=[5, 0.1], control_weight=0.01),
    state_size=2,
    control_size=1,
    horizon=12,
    parameters={"mass": 1.0, "slope": 0.5, "drag": drag(0), "wind": Preview(np.zeros(6))},
    control_bounds=(-3, 3),
    rate_bounds=(-1, 1),
    rate_weight=0.01,
    state_bounds=(-INF, [INF, 0.8]),
    constraints=Soft(lambda x, u: [x[0] + 0.1 * u[0] - 1.05], linear=20),
)


def sledge_agent():
    return MPCAgent(SLEDGE, delay=1, estimate=["mass"], seed=3)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Exported in the middle of an episode, which must leave no trace."""
    agent, folder = sledge_agent(), tmp_path_factory.mktemp("sledge") / "new"
    agent.act([0.3, 0.1])
    names = [path.name for path in agent.export(folder)]
    assert names == ["controller.h", "controller.o", "controller_example.c"]
    assert sorted(path.name for path in folder.iterdir()) == names
    return folder


@pytest.fixture(scope="module")
def loaded(folder):
    return Loaded(folder, 1)


@pytest.fixture
def twins(loaded):
    loaded.reset()
    return Twins(sledge_agent(), loaded)


class Twins:
    """An agent and its export, which must answer a noisy plant alike."""

    def __init__(self, agent, exported):
        self.agent, self.exported = agent, exported
        self.plant = SLEDGE.replace(parameters=SLEDGE.parameters | {"mass": 1.3})
        self.state, self.pending = np.zeros(2), np.zeros(1)
        self.random = np.random.default_rng(0)

    def play(self, steps, **options):
        states, controls = [], []
        for _ in range(steps):
            control = self.agent.act(self.state, **options)
            assert self.exported.act(self.state) == pytest.approx(control, abs=1e-6)
            assert STATUSES[self.exported.status] == self.agent.plan.status.name
            states.append(self.state)
            controls.append(control)
            noise = 0.003 * self.random.standard_normal(2)
            self.state, self.pending = self.plant.step(self.state, self.pending) + noise, control
        return np.array(states), np.array(controls)


def test_it_acts_plans_and_learns_as_the_agent_does(twins):
    states, _ = twins.play(40)
    assert states[:, 1].max() > 0.75 and abs(states[-1, 0] - 1) < 0.1
    planned, controls, mass = np.zeros((13, 2)), np.zeros((12, 1)), np.zeros(1)
    twins.exported.call("plan", planned, controls)
    twins.exported.call("get_mass", mass)
    assert planned == pytest.approx(twins.agent.plan.states, abs=1e-6)
    assert controls == pytest.approx(twins.agent.plan.controls, abs=1e-6)
    assert mass[0] == pytest.approx(twins.agent.parameters["mass"], abs=1e-6)
    assert mass[0] > 1.15


GUSTS = np.array([0.5, -0.5, 1.0])
CHANGES = {
    "goal": (np.array([-0.5, 0]), "set_goal", np.array([-0.5, 0])),
    "slope": (2.0, "set_slope", 2.0),
    "mass": (2.5, "set_mass", 2.5),
    "state_weight": ([0.5, 1], "set_state_weight", np.array([0.5, 1])),
    "control_weight": (3.0, "set_control_weight", np.array([3.0])),
    "drag": (drag(1), "set_drag", drag(1).weights),
    "wind": (Preview(GUSTS), "preview_wind", GUSTS, 3),
    "wind, held": (0.7, "set_wind", 0.7),
    "control_bounds": ((-0.2, 0.1), "set_control_bounds", np.array([-0.2]), np.array([0.1])),
    "rate_bounds": ((-0.1, 0.1), "set_rate_bounds", np.array([-0.1]), np.array([0.1])),
    "state_bounds": (
        (-INF, [INF, 0.6]),
        *("set_state_bounds", np.array([-INF, -INF]), np.array([INF, 0.6])),
    ),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_setter_does_what_set_parameters_does(twins, change):
    unchanged = twins.play(12)[1]
    twins.exported.reset()
    twins = Twins(sledge_agent(), twins.exported)
    twins.play(4)
    value, *call = CHANGES[change]
    twins.agent.set_parameters(**{change.partition(",")[0]: value})
    assert twins.exported.call(*call) == 0
    assert np.abs(twins.play(8)[1] - unchanged[4:]).max() > 0.01


def test_it_can_be_told_the_control_that_was_applied(twins):
    assert twins.exported.call("applied", np.array([-2.5])) == 0
    twins.agent.reset(previous_control=[-2.5])
    twins.play(3)
    assert twins.exported.call("applied", np.array([0.25])) == 0
    twins.play(1, applied=[0.25])
    twins.play(3)


@pytest.mark.parametrize(
    "call",
    [
        ("set_slope", np.nan),
        ("set_goal", np.array([0, INF])),
        ("set_mass", 0.0),
        ("set_state_weight", np.array([1.0, -1.0])),
        ("applied", np.array([np.nan])),
        ("preview_wind", np.zeros(7), 7),
        ("preview_wind", np.zeros(7), 0),
        ("preview_wind", np.array([0, 0, np.nan]), 3),
        ("set_control_bounds", np.ones(1), np.zeros(1)),
        ("set_control_bounds", np.array([np.nan]), np.zeros(1)),
        ("set_rate_bounds", np.ones(1), np.ones(1)),
        ("set_state_bounds", np.array([-INF, -INF]), np.array([5.0, 0.6])),
    ],
)
def test_bad_values_are_refused_and_change_nothing(twins, call):
    twins.play(2)
    before = twins.exported.memory.tobytes()
    assert twins.exported.call(*call) == BAD_INPUT
    assert twins.exported.memory.tobytes() == before


def test_a_bad_observation_gives_no_control_and_loses_nothing(twins):
    last = twins.play(3)[1][-1]
    assert twins.exported.act([0, np.nan]) == pytest.approx(last, abs=1e-6)
    assert twins.exported.status == BAD_INPUT
    twins.play(3)


def test_its_memory_may_be_moved(twins):
    twins.play(3)
    old = twins.exported.memory
    twins.exported.memory = np.r_[0, old][1:]
    old[:] = np.nan
    twins.play(3)


@needs("nm")
def test_it_has_no_state_of_its_own_and_needs_only_maths(folder):
    symbols = [
        line.split()[-2:] for line in run("nm", folder / "controller.o").decode().split("\n")
    ]
    kinds = {name: kind for kind, name in filter(None, symbols)}
    assert set(kinds.values()) <= set("TtrU")
    assert all(name.startswith("controller_") for name, kind in kinds.items() if kind == "T")
    maths = {"sin", "cos", "tanh", "atan2", "exp", "log", "sqrt", "floor", "rint", "pow"}
    imported = {name for name, kind in kinds.items() if kind == "U"}
    assert imported <= maths | {"memcpy", "memmove", "memset"}


@needs("valgrind")
def test_valgrind_finds_nothing(folder, twins):
    states, controls = twins.play(6)
    answers = programs.replay(programs.build_replay(folder), states, programs.VALGRIND)
    assert answers.controls == pytest.approx(controls, abs=1e-6)


def test_the_example_builds_and_runs(folder):
    sources = folder / "controller_example.c", folder / "controller.o"
    run("gcc", "-std=c99", "-pedantic", *STRICT, *sources, "-lm", "-o", folder / "example")
    first = run(folder / "example").decode().splitlines()[0]
    assert float(first.split()[-1]) == pytest.approx(sledge_agent().act([0, 0])[0], abs=1e-5)


BOTH = """
#include <cstdio>
#include "controller.h"
#include "swing.h"

int main()
{
    static controller_t first;
    static swing_t second;
    double rest[2] = {}, seen[SWING_OBSERVATION_SIZE], answers[2] = {};
    controller_init(&first);
    swing_init(&second);
    while (std::fread(seen, sizeof seen, 1, stdin)) {
        controller_step(&first, rest, answers);
        if (swing_step(&second, seen, answers + 1) == SWING_BAD_INPUT)
            answers[1] = 99;
        std::fwrite(answers, sizeof answers, 1, stdout);
    }
}
"""


def swing_agent():
    env = gym.make("fhdp_envs:fhdp/Pendulum-v0")
    agent = MPCAgent.from_env(env, method="ddp", estimate=["mass"])
    agent.set_parameters(mass=0.8)
    return env, agent


@pytest.fixture(scope="module")
def swing(tmp_path_factory):
    return swing_agent()[1].export(tmp_path_factory.mktemp("swing"), name="swing")[0].parent


def test_the_command_line_exports_the_envs_agent(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("fhdp_mpc.export.writing._compile", lambda job: job.glue.encode())
    agent = MPCAgent.from_env(gym.make("fhdp_envs:fhdp/Pendulum-v0"), method="ddp", restarts=0)
    options = ["--name", "swing", "--method", "ddp", "--restarts", "0"]
    assert main(["export", "pendulum", str(tmp_path), *options]) == 0
    assert "swing.o" in capsys.readouterr().out
    for path in agent.export(tmp_path / "python", name="swing"):
        assert (tmp_path / path.name).read_bytes() == path.read_bytes()


@needs("g++")
def test_an_envs_controller_shares_a_cpp_program(folder, swing, tmp_path):
    (env, agent), other = swing_agent(), sledge_agent()
    seen, expected = [env.reset(seed=0)[0]], []
    for _ in range(30):
        action = agent.act(seen[-1])
        expected.append([other.act([0, 0])[0], action[0]])
        seen.append(env.step(action)[0])
    seen[-1] = [INF, 1, 0]  # its angle would be finite
    (tmp_path / "both.cpp").write_text(BOTH)
    sources = tmp_path / "both.cpp", folder / "controller.o", swing / "swing.o"
    run("g++", "-pedantic", *STRICT, "-I", folder, "-I", swing, *sources, "-o", tmp_path / "both")
    answers = np.frombuffer(run(tmp_path / "both", given=np.array(seen, float).tobytes()))
    assert answers[:-2].reshape(-1, 2) == pytest.approx(np.array(expected), abs=1e-6)
    assert answers[-1] == 99


def test_an_envs_controller_is_told_the_action_that_was_applied(swing):
    env = gym.make("fhdp_envs:fhdp/Pendulum-v0")
    exported, estimate = Loaded(swing, 1, "swing"), np.zeros(1)
    env.action_space.seed(0)
    observation, _ = env.reset(seed=0)
    for _ in range(8):
        exported.act(observation.astype(float))
        observation, *_ = env.step(action := env.action_space.sample())
        assert exported.call("applied", np.array(action, float, ndmin=1)) == 0
    exported.call("get_mass", estimate)
    assert estimate[0] == pytest.approx(1, rel=0.02)


@needs("arm-none-eabi-gcc", "qemu-system-arm")
def test_a_cortex_m7_swings_up_the_cart_pole_on_its_rail(tmp_path):
    MPCAgent(problem_of("rail")).export(tmp_path, target=programs.CORTEX_M7)
    states, flash, static_ram, stack = programs.swing_up_on_cortex_m7(tmp_path)
    assert abs(abs(states[-1, 1]) - np.pi) < 0.05 and np.abs(states[:, 0]).max() < 0.255
    assert flash <= 128_000 and static_ram + stack <= 256_000
