import csv
import json
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import gymnasium as gym
import pytest
from PIL import Image

from fhdp_mpc import Rollout
from fhdp_mpc.cli import main
from fhdp_mpc.compiler import cache
from fhdp_mpc.evaluation.environments import make_env
from fhdp_mpc.solver import library

OWN_ENV = """
import pathlib, time
import gymnasium as gym
from gymnasium.envs.classic_control import PendulumEnv

class Env(PendulumEnv):
    def reset(self, *, seed=None, options=None):
        if seed == 13:
            raise RuntimeError("unlucky")
        if seed >= 102:
            pathlib.Path(f"stuck{seed}").touch()
            time.sleep(600)
        return super().reset(seed=seed)

gym.register("Own-v0", Env, max_episode_steps=3)
"""


@pytest.fixture
def fhdp(capsys, tmp_path, monkeypatch):
    """Runs a command line in an empty folder; returns its status, output and remarks."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(line, *more):
        try:
            status = main([*line.split(), *more])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "fhdp_mpc", "run", "--help"]
    child = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = set(re.findall(r"\| +(\w+)$", child.stderr, re.MULTILINE))
    assert "argparse" in imported and "--estimate" in child.stdout
    assert not imported & {"numpy", "gymnasium", "rich", "llvmlite", "matplotlib", "PIL"}


def test_run_reports_the_return_the_goal_and_the_step_times(fhdp):
    status, output, _ = fhdp("run cartpole --method DDP --seed 3 --save run.npz")
    episode = Rollout.load("run.npz")
    assert status == 0 and episode.seed == 3
    assert re.search(rf"return +{episode.total_reward:.2f} in 150 steps", output)
    assert re.search(r"goal reached +yes\n +step time +median [\d.]+ ms, worst [\d.]+ ms", output)


def test_run_says_when_it_compiles(fhdp, monkeypatch):
    library.load()
    assert "Compiling" not in fhdp("run pendulum --steps 1")[2]
    entry = cache.read(library.name())
    monkeypatch.setattr(library, "_loaded", [])
    monkeypatch.setattr(library, "name", lambda: "0" * 40)
    monkeypatch.setattr(library, "_build", lambda progress: progress("2/3 optimising") or entry)
    monkeypatch.setenv("FHDP_MPC_CACHE", "cache")
    assert "Compiling" not in fhdp("run pendulum --steps 1 --method zero")[2]
    assert re.match(r"Compiling.*\n  2/3 optimising", fhdp("run pendulum --steps 1")[2])


@pytest.mark.parametrize("model", ["", "--model env --method ddp"])
def test_gymnasiums_plant_changes_and_the_model_does_not(fhdp, model):
    line = f"run Pendulum-v1 --steps 2 --horizon 10 {model} --save"
    assert fhdp(line, "nominal.npz")[0] == fhdp(line, "heavy.npz", "--plant", "mass=2")[0] == 0
    nominal, heavy = Rollout.load("nominal.npz"), Rollout.load("heavy.npz")
    assert heavy.plans[0] == pytest.approx(nominal.plans[0])
    slower = nominal.observations[1, 2] - heavy.observations[1, 2]
    assert slower == pytest.approx(3 * heavy.actions[0, 0] * 0.05 * (1 - 1 / 2), rel=1e-3)
    assert len(list(heavy.frames())) == 3


def test_constants_that_follow_from_a_changed_one_follow():
    env = make_env("CartPole-v1", {"--plant": {"masspole": 0.5}})
    env.reset()
    assert (env.unwrapped.total_mass, env.unwrapped.polemass_length) == (1.5, 0.25)


def test_several_envs_share_a_table(fhdp):
    line = "compare Pendulum-v1,CartPole-v1 zero random --steps 2 --save t.md --plot t.png"
    status, output, _ = fhdp(line)
    assert status == 0 and output.count("random") == Path("t.md").read_text().count("random") == 2
    assert Image.open("t.png").height > 400


def test_the_agent_learns_a_plant_that_it_was_not_told_of(fhdp):
    _, output, _ = fhdp("run pendulum --plant mass=1.2 --estimate mass")
    learned = re.search(r"mass ([\d.]+) \(from 1\)", output)
    assert float(learned[1]) == pytest.approx(1.2, abs=0.01)
    assert re.search("goal reached +yes", output)


def test_indices_and_truths_are_read_as_people_type_them(fhdp):
    keywords = "--env-arg observe=1, --env-arg normalize_actions=FALSE"
    fhdp(f"run pendulum --method zero --steps 1 {keywords} --save a.npz")
    episode = Rollout.load("a.npz")
    assert episode.observations[:, 0] == pytest.approx(episode.states[:, 1])
    assert episode.env_kwargs["normalize_actions"] is False


def test_values_reach_the_env(fhdp):
    fhdp(
        "run pendulum --method zero --steps 2 --save run.npz --plant goal=1,.5 --plant mass=2 "
        "--env-arg delay=1 --env-arg normalize_actions=False"
    )
    assert Rollout.load("run.npz").env_kwargs == {
        "parameters": {"goal": [1, 0.5], "mass": 2},
        "delay": 1,
        "normalize_actions": False,
    }


@pytest.mark.parametrize("env", ["quadcopter", "Pendulum-v1"])
def test_replay_writes_the_video_that_run_wrote(env, fhdp):
    _, report, _ = fhdp(f"run {env} --method random --steps 4 --video run.gif --save run.npz")
    assert fhdp("replay run.npz --video replay.gif --plot replay.png")[:2] == (0, report)
    assert Path("run.gif").read_bytes() == Path("replay.gif").read_bytes()
    with Image.open("run.gif") as gif, Image.open("replay.png") as plot:
        assert (gif.n_frames, gif.info["duration"], plot.format) == (5, 50, "PNG")


def test_compare_writes_a_table_a_plot_and_a_video(fhdp):
    status, output, _ = fhdp(
        "compare pendulum =A1=zero [red]=random lqr --episodes 3 --seed 7 --steps 4 "
        "--save t.csv --save t.json --plot t.pdf --video t.gif"
    )
    assert status == 0 and "seeds 7 to 9" in output and "\n[red] " in output
    rows = csv.DictReader(Path("t.csv").read_text().splitlines())
    assert [row["policy"] for row in rows] == ["'=A1", "[red]", "lqr"]
    fhdp("run pendulum --method random --seed 8 --steps 4 --save run.npz")
    returns = json.loads(Path("t.json").read_text())["policies"]["[red]"]["returns"]
    assert returns[1] == Rollout.load("run.npz").total_reward
    assert Path("t.pdf").read_bytes().startswith(b"%PDF")
    with Image.open("t.gif") as gif:
        assert gif.n_frames == 5 and gif.width > 3 * gif.height


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run pendulm", "Unknown env 'pendulm'"),
        ("run a:b:c", "at most one colon"),
        ("run missing_module:Env-v0", "missing_module"),
        ("run FrozenLake-v1", "Adapter"),
        ("run pendulum --method dpp", "Did you mean"),
        ("run pendulum --seed -1", "--seed: give a whole number"),
        ("run pendulum --plant mass", "NAME=VALUE"),
        ("run pendulum --plant mas=1", "Did you mean 'mass'"),
        ("run pendulum --plant mass=heavy", "mass must be a number"),
        ("run pendulum --plant mass=nan", "mass contains NaN"),
        ("run Pendulum-v1 --plant mas=1", "Did you mean 'mass'"),
        ("run Pendulum-v1 --plant mass=1,2", "decimal point"),
        ("run pendulum --plant mass=1,2", "decimal point"),
        ("run pendulum --env-arg process_noise=0,01", "decimal point"),
        ("run pendulum --env-arg process_noise=0,5", "decimal point"),
        ("run pendulum --time-budget 0,5", "decimal point"),
        ("run pendulum --env-arg noise=1", "noise"),
        ("run pendulum --estimate mas", "Did you mean 'mass'"),
        ("run pendulum --method zero --estimate mass", "--estimate is for an MPC policy"),
        ("run pendulum --time-budget -1", "time_budget"),
        ("run pendulum --video missing/a.gif", "'missing' does not exist"),
        ("run pendulum --video a.avi", ".gif or .mp4"),
        ("run pendulum --video a.mp4", 'pip install ".[video]"'),
        ("run pendulum --plot a", ".png or .pdf or .svg"),
        ("run pendulum --save a.pkl", ".npz"),
        ("compare pendulum zero --save a.xlsx", ".csv or .json"),
        ("compare pendulum zero zero", "given twice"),
        ("compare pendulum zero mine=zer0", "Did you mean 'zero'"),
        ("compare pendulum zero sac:lr=1.zip", 'pip install ".[rl]"'),
        ("compare pendulum zero --scheduler 127.0.0.1:1", 'pip install ".[cluster]"'),
        ("compare pendulum zero --jobs 0", "--jobs"),
        ("replay missing.npz", "no file 'missing.npz'"),
    ],
)
def test_a_mistake_is_explained_before_any_step(line, message, fhdp, monkeypatch):
    for extra in ("imageio_ffmpeg", "stable_baselines3", "distributed"):
        monkeypatch.setitem(sys.modules, extra, None)
    monkeypatch.setattr("gymnasium.wrappers.TimeLimit.step", lambda *_: pytest.fail("stepped"))
    status, output, remarks = fhdp(line)
    assert (status, output) == (2, "")
    assert message in remarks and "Traceback" not in remarks
    assert os.listdir() == []


@pytest.mark.skipif(sys.platform != "linux", reason="other systems always have a display")
def test_render_plays_in_a_window_and_needs_a_display(fhdp, monkeypatch):
    assert fhdp("run quadcopter --method zero --steps 2 --render --save run.npz")[0] == 0
    assert fhdp("replay run.npz --render")[0] == 0
    for name in ("DISPLAY", "WAYLAND_DISPLAY", "SDL_VIDEODRIVER"):
        monkeypatch.delenv(name, raising=False)
    for line in ("run pendulum --render", "replay run.npz --render"):
        status, output, remarks = fhdp(line)
        assert (status, output) == (2, "") and "--video" in remarks


def test_one_output_that_fails_does_not_lose_the_others(fhdp, monkeypatch):
    def fill_the_disk(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(Rollout, "save", fill_the_disk)
    status, output, remarks = fhdp(
        "run pendulum --method zero --steps 1 --save a.npz --video a.gif"
    )
    assert status == 2 and "return" in output and "No space" in remarks
    assert os.listdir() == ["a.gif"]


def test_an_env_of_ones_own_runs_replays_and_reports_failures(fhdp):
    Path("own_env.py").write_text(OWN_ENV)
    assert fhdp("run own_env:Own-v0 --method zero --save run.npz")[0] == 0
    assert fhdp("replay run.npz --env own_env:Own-v0 --video run.gif")[0] == 0

    status, output, _ = fhdp("compare own_env:Own-v0 zero --seed 12 --episodes 3 --save t.csv")
    assert status == 1 and "zero failed on seed 13, first with RuntimeError: unlucky" in output
    assert Path("t.csv").exists()
    status, _, remarks = fhdp("run own_env:Own-v0 --method zero --seed 13")
    assert status == 1 and "RuntimeError: unlucky" in remarks
    with pytest.raises(RuntimeError, match="unlucky"):
        fhdp("run own_env:Own-v0 --method zero --seed 13 --traceback")

    del gym.registry["Own-v0"], sys.modules["own_env"]
    assert "--env" in fhdp("replay run.npz --video run.gif")[2]


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT to a process group")
def test_ctrl_c_stops_the_workers_and_saves_what_finished(tmp_path):
    (tmp_path / "own_env.py").write_text(OWN_ENV)
    line = "-m fhdp_mpc compare own_env:Own-v0 zero --seed 100 --jobs 2 --save t.json"
    with subprocess.Popen(
        [sys.executable, *line.split()],
        cwd=tmp_path,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        # A shell's background jobs inherit a SIGINT that is ignored.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as child:
        while len(list(tmp_path.glob("stuck*"))) < 2 and child.poll() is None:
            time.sleep(0.05)
        os.killpg(child.pid, signal.SIGINT)
        output, remarks = child.communicate(timeout=120)  # a living worker holds the pipes open
    assert child.returncode == 130 and "2/10" in output and "Traceback" not in remarks
    document = json.loads((tmp_path / "t.json").read_text())
    assert document["interrupted"] and document["policies"]["zero"]["episodes"] == 2


@pytest.mark.parametrize(
    "line", ["compare pendulum zero --save h.csv", "run pendulum --method zero --save h.npz"]
)
def test_the_files_are_written_though_the_reader_has_left(line, tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "fhdp_mpc", *line.split(), "--steps", "2"]
    child = subprocess.run(command, cwd=tmp_path, stdout=writer, stderr=writer)
    os.close(writer)
    assert (child.returncode, os.listdir(tmp_path)) == (0, [line.split()[-1]])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--episodes 10000000000", "at most 10,000,000"),
        ("--episodes 1000000 --jobs 1000000", "each is a process"),
        ("--env-arg delay=100000000", "delay must be at most 1,000,000"),
    ],
)
def test_a_size_that_cannot_be_met_is_refused_at_once(fhdp, options, cause):
    status, _, remarks = fhdp(f"compare pendulum zero {options}")
    assert status == 2 and cause in remarks


def test_an_env_plans_on_itself_and_the_choice_is_told(fhdp):
    status, _, remarks = fhdp("run CartPole-v1 --model env --horizon 30 --steps 5 --save a.npz")
    assert status == 0 and re.search(r"Planning with .*SPDP.*horizon=30.*compiled", remarks)
    assert Rollout.load("a.npz").plans.shape[:2] == (5, 31)


def test_a_horizon_and_a_budget_apply_to_an_adapter_too(fhdp):
    assert fhdp("run pendulum --horizon 10 --budget 2000 --steps 3 --save a.npz")[0] == 0
    episode = Rollout.load("a.npz")
    assert episode.plans.shape[1] == 11 and 1 <= episode.iterations.max() <= 2000 // (10 * 19)
