"""What cannot be exported says why, and writes nothing."""

import gymnasium as gym
import numpy as np
import pytest

from fhdp_mpc import Adapter, MPCAgent, Problem, QuadraticCost
from fhdp_mpc.cli import main
from fhdp_mpc.export.targets import checked_target
from fhdp_mpc.problem.errors import BlackBoxWarning

CART = Problem(
    dynamics=lambda x, u, p: [x[0] + 0.1 * x[1], x[1] + 0.1 * u[0] / p.mass],
    cost=QuadraticCost(),
    state_size=2,
    control_size=1,
    horizon=5,
    parameters={"mass": 1.0},
)


@pytest.fixture
def refuses(tmp_path):
    def check(agent, message, error=ValueError, **options):
        with pytest.raises(error, match=message):
            agent.export(tmp_path / "out", **options)
        assert list(tmp_path.iterdir()) == []

    return check


@pytest.mark.parametrize("name", ["", "2fast", "a-b", "a b", "../up", "größe", "ok\n", "int"])
def test_a_name_that_is_no_c_identifier(refuses, name):
    refuses(MPCAgent(CART), "not a C identifier", name=name)


def test_other_names_that_c_cannot_take(refuses):
    refuses(MPCAgent(CART), "has a pid_t", name="pid")
    refuses(MPCAgent(CART), "C identifier", TypeError, name=None)
    greek = CART.replace(parameters={"mass": 1.0, "θ": 0.0})
    refuses(MPCAgent(greek), "parameter 'θ' is not a C identifier")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": "cortex-m7"}, "knows no target"),
        ({"target": "x86_64-pc-lunix"}, "knows no target"),
        ({"target": "*/ arm"}, "Give an LLVM triple"),
        ({"target": "powerpc64-linux-gnu"}, "little-endian"),
        ({"cpu": "*/"}, "knows no cpu"),
        ({"cpu": "pentium99"}, "knows no cpu"),
    ],
)
def test_an_unknown_target(refuses, options, message):
    refuses(MPCAgent(CART), message, **options)


def test_a_triple_with_no_vendor_keeps_its_system_and_abi():
    assert checked_target("thumbv7em-none-eabihf", None).triple == "thumbv7em-unknown-none-eabihf"
    assert checked_target("aarch64-linux-gnu", None).triple == "aarch64-unknown-linux-gnu"
    assert checked_target("arm64-apple-darwin", None).triple == "arm64-apple-darwin"


def test_a_black_box_is_named(refuses):
    calls = []
    with pytest.warns(BlackBoxWarning):
        agent = MPCAgent(CART.replace(constraints=lambda x, u: calls.append(x) or [x[0] - 1]))
    refuses(agent, "constraints runs as a black box")


def test_what_needs_python_or_a_clock(refuses):
    refuses(MPCAgent(CART, time_budget=0.01), "no clock.*max_iterations")
    lqr = CART.replace(cost=QuadraticCost(terminal_weight="lqr"))
    refuses(MPCAgent(lqr, estimate=["mass"]), "lqr.*as numbers")


def test_an_adapter_that_cannot_be_compiled(refuses):
    env, seen = gym.make("Pendulum-v1"), []

    def to_state(observation):
        seen.append(observation)
        return np.mean(seen, axis=0)[1:]

    agent = MPCAgent.from_env(env, adapter=Adapter(CART, to_state=to_state))
    refuses(agent, r"to_state cannot be compiled.*it changes seen")
    assert seen == []
    refuses(MPCAgent.from_env(env, model="env", horizon=3), "live env")


def test_a_file_in_the_folders_place(tmp_path):
    (tmp_path / "taken").write_text("mine")
    with pytest.raises(NotADirectoryError, match="taken is a file"):
        MPCAgent(CART).export(tmp_path / "taken" / "below")


@pytest.mark.parametrize(("option", "message"), [("--method=lqr", "spdp"), ("--name=a-b", "C id")])
def test_the_command_line_reports_a_mistake(tmp_path, capsys, option, message):
    assert main(["export", "pendulum", str(tmp_path / "out"), option]) == 2
    assert message in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == []
