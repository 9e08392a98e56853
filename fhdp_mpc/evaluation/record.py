"""The record of one episode, as users hold it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fhdp_mpc.evaluation import rollout_file
from fhdp_mpc.evaluation.environments import Env, EnvSource
from fhdp_mpc.evaluation.episode import Episode
from fhdp_mpc.output.files import FilePath


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Rollout(Episode):
    """One episode of T steps. What the env or the policy does not offer is None.

    Attributes:
        observations: (T+1, ...). Dict and tuple observations are flattened, and so are actions.
        actions: (T, ...), as the policy gave them.
        rewards: (T,).
        step_times: (T,), the seconds that the policy took for each action.
        terminated: Whether the env ended the episode, rather than a time limit.
        success: The last step's `info["is_success"]`.
        policy: The policy's name.
        seed: What the env was reset with.
        env_id: With `env_kwargs`, what makes the env again; None if no id does.
        dt: Seconds per step.
        states: (T+1, n), the physical states of a `ProblemEnv`.
        controls: (T, s), the physical controls that it applied.
        goals: (T+1, n), its goal at each step.
        state_names: What the env calls its states; likewise `control_names`.
        angles: Which of its states are periodic.
        limits: (2, s), the lowest and highest controls; for other envs, actions.
        plans: (T, N+1, n), the states that an `MPCAgent` predicted at each step.
        plan_deviations: (T, N+1, n), their predicted spread, for an agent with `risk`.
        plan_costs: (T,), each plan's cost.
        plan_terms: (T, K), its terms, if the cost has names. Those are `term_names`, (K,).
        statuses: (T,), the name of each plan's `Status`.
        iterations: (T,), the iterations spent on each plan.
        constraint_violations: (T,), each plan's largest excess over a constraint.
        state_estimates: (T, n), what the agent's observer took the state to be at each step.
        state_deviations: (T, n), their standard deviations.
        prediction_errors: (T, m), the agent's `prediction_error` at each step.
        estimates: Each parameter of the agent that changed in the episode, one row per step.
    """

    def save(self, path: FilePath) -> None:
        """Write one .npz file. An existing file is replaced only by a complete one."""
        rollout_file.write(path, self)

    @classmethod
    def load(cls, path: FilePath) -> "Rollout":
        """Read a file that `save` wrote. Nothing in it is unpickled or run."""
        return cls(**rollout_file.read(path))

    # Drawing is imported on use: matplotlib and Pillow would slow down every plain run.

    def frames(self, *, env: Env | EnvSource | None = None) -> Iterator[np.ndarray]:
        """Draw the T+1 frames, one at a time.

        Args:
            env: Where to draw them, if `env_id` is None or unregistered: an id, a factory or
                an env, made with `render_mode="rgb_array"`.
        """
        from fhdp_mpc.evaluation.pictures import replay

        with replay.stage_for(self, env) as stage:
            yield from replay.frames(self, stage)

    def save_video(self, path: FilePath, *, env: Env | EnvSource | None = None) -> None:
        """Write the frames as a .gif or .mp4 that plays in real time."""
        from fhdp_mpc.evaluation.pictures import replay

        replay.save_video([self], path, env)

    def save_plot(self, path: FilePath) -> None:
        """Plot states, controls against their limits and step times, as .png, .pdf or .svg."""
        from fhdp_mpc.evaluation.pictures import rollout_plot

        rollout_plot.save(self, path)

    def __repr__(self) -> str:
        return (
            f"Rollout(policy={self.policy!r}, env_id={self.env_id!r}, seed={self.seed}, "
            f"steps={self.steps}, total_reward={self.total_reward:.6g})"
        )
