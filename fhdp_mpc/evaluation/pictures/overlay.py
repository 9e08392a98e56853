"""What a frame says about the policy, the same while playing and while replaying."""

from typing import Any

from fhdp_mpc.evaluation.environments import Env
from fhdp_mpc.output.text import duration, printable


def caption(name: str, step_time: float | None) -> str:
    return printable(name) + ("" if step_time is None else f"   step time {duration(step_time)}")


def show(
    env: Env, name: str, step_time: float | None, plan: Any = None, deviations: Any = None
) -> None:
    """Have a `ProblemEnv` draw the caption and the plan over its next frame."""
    scene: Any = env.unwrapped
    scene.show_caption(caption(name, step_time))
    # An agent may plan with a model whose states the scene cannot draw.
    if plan is None or plan.shape[1] != scene.problem.state_size:
        scene.show_plan(None)
    else:  # the frame comes after the plan's first step
        scene.show_plan(plan[1:], deviations=None if deviations is None else deviations[1:])
