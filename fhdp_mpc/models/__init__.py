"""The three built-in systems. Each has `dynamics`, `benchmark(limited=False)` and `task()`."""

from fhdp_mpc.models import cartpole, pendulum, quadcopter

__all__ = ["cartpole", "pendulum", "quadcopter"]
