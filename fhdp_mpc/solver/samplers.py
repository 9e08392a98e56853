"""The settings of the methods that sample whole plans. `core.sampling` carries them out."""

from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np

from fhdp_mpc.compiler.seam import LANES, padded
from fhdp_mpc.lowering.program import Program
from fhdp_mpc.problem import validation
from fhdp_mpc.problem.validation import Array
from fhdp_mpc.solver import arena
from fhdp_mpc.solver.arena import Arena
from fhdp_mpc.solver.base_method import Effort, Method
from fhdp_mpc.solver.core import tuning
from fhdp_mpc.solver.expansions import Expansion, derivatives, slopes
from fhdp_mpc.solver.records import aligned_zeros

LEAST_SAMPLES = 8
_MOST_COLOUR = 10
_FIRST_ITERATIONS = 20
COLOUR = 2.0  # iCEM's, for a task that is not known
_CYCLES = 4.0  # a horizon: the samples' power is flat up to a corner between 1 and this


def _checked_noise(name: str, value: Any) -> Any:
    noise = validation.real_array(name, value)
    if noise.ndim > 1 or not noise.size or (noise <= 0).any():
        raise ValueError(
            f"{name} is {value!r}. Give a standard deviation above 0, or one for each control."
        )
    return tuple(noise.tolist()) if noise.ndim else float(noise)


_CHECKS: dict[str, Any] = {
    "samples": partial(validation.whole_number, minimum=LEAST_SAMPLES),
    "iterations": partial(validation.whole_number, minimum=1, maximum=10**6),
    "noise": _checked_noise,
    **dict.fromkeys(["colour", "impatience"], partial(validation.positive_number, allow_zero=True)),
    **dict.fromkeys(["temperature", "damping"], validation.positive_number),
}


@dataclass(frozen=True, kw_only=True, repr=False)
class Sampling(Method):
    samples: int
    noise: Any = None
    colour: float | None = None
    impatience: float = 0.7
    _checks = _CHECKS

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.impatience >= 1:
            raise ValueError(f"impatience must be below 1, not {self.impatience}.")
        if (self.colour or 0) > _MOST_COLOUR:
            raise ValueError(f"colour must be at most {_MOST_COLOUR}, not {self.colour}.")

    def effort(self) -> Effort:
        iterations = getattr(self, "iterations", 0)  # MPPI's step is always one
        return Effort(
            rollouts=self.samples,
            fits_rollouts=self.noise is None or isinstance(self, EnsembleDP),
            impatience=self.impatience,
            iterations=max(iterations, 1),
            first_iterations=iterations + _FIRST_ITERATIONS,
        )

    def check(self, program: Program) -> None:
        self.check_noise(program.acting_size)

    def check_noise(self, control_size: int) -> None:
        if np.size(self.noise) not in (1, control_size):
            raise ValueError(
                f"noise has {np.size(self.noise)} entries, but control_size is {control_size}. "
                "Give one number, or one for each control."
            )

    def expansion(self, program: Program, name: str) -> Expansion:
        """For the scales, and for the cost in EnsembleDP's backward pass."""
        if "cost" in name:
            return derivatives(program, name, curvature=True)
        return slopes(program, name)

    def configure(self, memory: Arena, program: Program) -> None:
        sampler = memory.sampler
        sampler.count, sampler.round_length = self.samples, self.effort().iterations
        sampler.pool = _pool(program.stage_count, COLOUR if self.colour is None else self.colour)
        sampler.late_share = tuning.LATE_SHARE
        sampler.taper = tuning.NARROWEST_NOISE ** (LANES / (padded(self.samples) - LANES))
        if self.noise is not None:
            sampler.noise[: program.acting_size] = self.noise
            sampler.taper, sampler.late_share = 1.0, 0.0
        sampler.ranked_count = sampler.elite_count = max(self.samples // 10, 4)
        if self.effort().fits_rollouts:
            # A given noise has no narrow samples, so its fit is rougher and is trusted less.
            sampler.caution = 0.2 if self.noise else 0.03
            sampler.memory = tuning.FIT_MEMORY


@dataclass(frozen=True, kw_only=True, repr=False)
class MPPI(Sampling):
    """Model-predictive path integral control (Williams et al.). An agent's step is one iteration.

    Args:
        samples: Rollouts an iteration.
        noise: The standard deviation of each control, in its own units. By default the samples
            range from wide to narrow, and run under feedback. A given noise has neither.
        temperature: λ, in the cost's units. By default it follows the spread of the best costs.
        colour: The noise's power falls with frequency f as f^−colour; 0 is white. By default 2.
        impatience: An agent ranks plans with a weight on each stage's cost, which falls evenly
            from 1 by this much. The terminal cost counts in full, as all stages do in `solve`.
    """

    samples: int = 1024
    temperature: float | None = None

    def configure(self, memory: Arena, program: Program) -> None:
        super().configure(memory, program)
        sampler = memory.sampler
        sampler.update, sampler.ranked_count = arena.PATH_INTEGRAL, max(self.samples // 16, 3)
        sampler.temperature = self.temperature or 0.0


@dataclass(frozen=True, kw_only=True, repr=False)
class CEM(Sampling):
    """The improved cross-entropy method, iCEM (Pinneri et al.).

    Args:
        samples: Rollouts an iteration.
        iterations: In an agent's step. After that many, the draws are widened again.
        noise: The first standard deviation of each control, as for `MPPI`.
        colour, impatience: As for `MPPI`.
    """

    samples: int = 256
    iterations: int = 4

    def configure(self, memory: Arena, program: Program) -> None:
        super().configure(memory, program)
        memory.sampler.update = arena.CROSS_ENTROPY
        memory.sampler.elite_count = min(round(0.3 * memory.sampler.ranked_count), arena.MOST_KEPT)


@dataclass(frozen=True, kw_only=True, repr=False)
class EnsembleDP(Sampling):
    """Dynamic programming on slopes that are fitted to noisy rollouts. It is made for contact.

    Args:
        samples: Rollouts an iteration.
        iterations: In an agent's step.
        noise, colour, impatience: As for `MPPI`, but there is feedback under any noise.
        damping: Added to the cost's curvature in each control. By default it follows the spread
            of the rollouts' costs.
    """

    samples: int = 64
    iterations: int = 4
    damping: float | None = None

    def configure(self, memory: Arena, program: Program) -> None:
        super().configure(memory, program)
        sampler, memory.model.value_expansion = memory.sampler, arena.ENSEMBLE
        sampler.update, sampler.damping = arena.NEWTON, self.damping or 0.0
        # Of the default noise, only the narrow samples stay near enough to the plan for a fit.
        sampler.ranked_count = max(round((0.7 if self.noise else 0.25) * self.samples), 4)


@lru_cache(maxsize=8)
def _pool(horizon: int, colour: float) -> Array:
    """Gaussian sequences of variance 1, as [block][stage and lane]: see `core.sampling.draws`."""
    white = np.random.default_rng(0).standard_normal((arena.NOISE_BLOCKS, 2 * horizon, LANES))
    cycles = np.geomspace(1, _CYCLES, arena.NOISE_BLOCKS)[:, np.newaxis, np.newaxis]
    noise = coloured(white, colour, cycles)
    noise /= np.sqrt(np.mean(noise**2, axis=(1, 2), keepdims=True))
    pool = aligned_zeros(arena.NOISE_BLOCKS, 3 * horizon * LANES)
    pool[:] = np.hstack([noise, noise[:, :horizon]]).reshape(pool.shape)
    return pool


def coloured(white: Array, colour: float, cycles: Any = 1.0) -> Array:
    """Of variance about 1, with its power falling as f^−colour above `cycles` a horizon.

    The rows of `white` span two horizons, so that the first does not end as it began.
    """
    period = white.shape[-2]
    gains = np.maximum(np.fft.rfftfreq(period)[:, np.newaxis], 2 * cycles / period) ** (-colour / 2)
    noise = np.fft.irfft(np.fft.rfft(white, axis=-2) * gains, axis=-2)
    return noise / np.sqrt(np.mean(gains**2, axis=-2, keepdims=True))
