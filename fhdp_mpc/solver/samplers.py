"""The settings of the methods that sample whole plans. `core.sampling` carries them out."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from fhdp_mpc.compiler.seam import LANES, padded
from fhdp_mpc.lowering.program import Program
from fhdp_mpc.problem import validation
from fhdp_mpc.problem.validation import Array
from fhdp_mpc.solver import arena
from fhdp_mpc.solver.arena import Arena
from fhdp_mpc.solver.base_method import Effort, Method
from fhdp_mpc.solver.expansions import Expansion, derivatives, slopes
from fhdp_mpc.solver.records import aligned_zeros

LEAST_SAMPLES = 8
_MOST_COLOUR = 10
_FIRST_ITERATIONS = 20


@dataclass(frozen=True, kw_only=True)
class Noise:
    """How a method draws when the user does not say.

    Attributes:
        share: The widest standard deviation, as a share of a control's scale.
        narrowest: The samples' deviations fall evenly in ratio, down to this share of that.
        late: The share of the samples whose noise starts at a random stage.
        colour: Above a corner, the power at frequency f goes as f^−colour.
        cycles: The samples' corners lie between 1 and this many cycles a horizon.
    """

    share: float
    narrowest: float
    colour: float
    cycles: float
    late: float = 0.0


@dataclass(frozen=True, kw_only=True, repr=False)
class Sampling(Method):
    samples: int
    noise: Any = None
    colour: float | None = None
    impatience: float = 0.7

    def __post_init__(self) -> None:
        samples = validation.whole_number("samples", self.samples, minimum=LEAST_SAMPLES)
        impatience = validation.positive_number("impatience", self.impatience, allow_zero=True)
        if impatience >= 1:
            raise ValueError(f"impatience must be below 1, not {impatience}.")
        vars(self).update(samples=samples, impatience=impatience)
        if self.colour is not None:
            colour = validation.positive_number("colour", self.colour, allow_zero=True)
            if colour > _MOST_COLOUR:
                raise ValueError(f"colour must be at most {_MOST_COLOUR}, not {colour}.")
            vars(self).update(colour=colour)
        if self.noise is not None:
            noise = validation.real_array("noise", self.noise)
            if noise.ndim > 1 or not noise.size or not (np.isfinite(noise) & (noise > 0)).all():
                raise ValueError(
                    f"noise is {self.noise!r}. Give a standard deviation above 0, or one for "
                    "each control."
                )
            vars(self).update(noise=tuple(noise.tolist()) if noise.ndim else float(noise))

    def check(self, program: Program) -> None:
        if np.size(self.noise) not in (1, program.acting_size):
            raise ValueError(
                f"noise has {np.size(self.noise)} entries, but control_size is "
                f"{program.acting_size}. Give one number, or one for each control."
            )

    def expansion(self, program: Program, name: str) -> Expansion:
        """For the scales, and for the cost in EnsembleDP's backward pass."""
        if "cost" in name:
            return derivatives(program, name, curvature=True)
        return slopes(program, name)

    def _configure_draws(self, memory: Arena, program: Program, usual: Noise) -> None:
        sampler = memory.sampler
        sampler.count, sampler.round_length = self.samples, self.effort().iterations
        colour = usual.colour if self.colour is None else self.colour
        sampler.pool = _pool(program.horizon, colour, usual.cycles)
        sampler.noise_share = usual.share
        sampler.taper = usual.narrowest ** (LANES / (padded(self.samples) - LANES))
        sampler.late_share = usual.late
        if self.noise is not None:
            sampler.noise[: program.acting_size] = self.noise
            sampler.taper, sampler.late_share = 1.0, 0.0


@dataclass(frozen=True, kw_only=True, repr=False)
class MPPI(Sampling):
    """Model-predictive path integral control (Williams et al.). An agent's step is one iteration.

    Args:
        samples: Rollouts an iteration.
        noise: The standard deviation of each control, in its own units. By default the samples
            range from wide to narrow, in the scales that the solver finds.
        temperature: λ, in the cost's units. By default it follows the spread of the best costs.
        colour: The noise's power falls with frequency f as f^−colour; 0 is white. By default 4.
        impatience: An agent ranks plans with a weight on each stage's cost, which falls evenly
            from 1 by this much. `solve` weighs all alike.
    """

    samples: int = 1024
    temperature: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.temperature is not None:
            temperature = validation.positive_number("temperature", self.temperature)
            vars(self).update(temperature=temperature)

    def effort(self) -> Effort:
        return Effort(
            rollouts=self.samples,
            impatience=self.impatience,
            iterations=1,
            first_iterations=_FIRST_ITERATIONS,
        )

    def configure(self, memory: Arena, program: Program) -> None:
        usual = Noise(share=2.0, narrowest=0.02, colour=4.0, cycles=6.0, late=0.5)
        self._configure_draws(memory, program, usual)
        sampler = memory.sampler
        sampler.update, sampler.ranked_count = arena.PATH_INTEGRAL, max(self.samples // 16, 3)
        sampler.temperature, sampler.warmth = self.temperature or 0.0, 0.3


@dataclass(frozen=True, kw_only=True, repr=False)
class _InRounds(Sampling):
    iterations: int

    def __post_init__(self) -> None:
        super().__post_init__()
        count = validation.whole_number("iterations", self.iterations, minimum=1, maximum=10**6)
        vars(self).update(iterations=count)

    def effort(self) -> Effort:
        return Effort(
            rollouts=self.samples,
            fits_rollouts=isinstance(self, EnsembleDP),
            impatience=self.impatience,
            iterations=self.iterations,
            first_iterations=self.iterations + _FIRST_ITERATIONS,
        )


@dataclass(frozen=True, kw_only=True, repr=False)
class CEM(_InRounds):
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
        usual = Noise(share=3.0, narrowest=0.02, colour=4.0, cycles=3.0, late=0.2)
        self._configure_draws(memory, program, usual)
        sampler, elites = memory.sampler, max(self.samples // 10, 4)
        sampler.update, sampler.ranked_count = arena.CROSS_ENTROPY, elites
        sampler.elite_count = min(round(0.3 * elites), arena.MOST_KEPT)


@dataclass(frozen=True, kw_only=True, repr=False)
class EnsembleDP(_InRounds):
    """Dynamic programming on slopes that are fitted to noisy rollouts. It is made for contact.

    Args:
        samples: Rollouts an iteration.
        iterations: In an agent's step.
        noise, colour, impatience: As for `MPPI`, but the default colour is 2.
        damping: Added to the cost's curvature in each control. By default it follows the spread
            of the rollouts' costs.
    """

    samples: int = 32
    iterations: int = 4
    damping: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.damping is not None:
            vars(self).update(damping=validation.positive_number("damping", self.damping))

    def configure(self, memory: Arena, program: Program) -> None:
        usual = Noise(share=1.5, narrowest=0.05, colour=2.0, cycles=4.0)
        self._configure_draws(memory, program, usual)
        sampler, memory.model.value_expansion = memory.sampler, arena.ENSEMBLE
        sampler.update, sampler.ranked_count = arena.NEWTON, round(0.7 * self.samples)
        sampler.elite_count, sampler.memory, sampler.ridge = max(self.samples // 10, 4), 0.75, 1e-3
        # A given noise has no narrow samples, so its fit is rougher and is trusted less.
        sampler.damping, sampler.caution = self.damping or 0.0, 0.2 if self.noise else 0.03


@functools.lru_cache(maxsize=8)
def _pool(horizon: int, colour: float, cycles: float) -> Array:
    """Gaussian sequences of variance 1, as [block][stage and lane]: see `core.sampling.draws`."""
    period = 2 * horizon
    white = np.random.default_rng(0).standard_normal((arena.NOISE_BLOCKS, period, LANES))
    corners = np.geomspace(1, cycles, arena.NOISE_BLOCKS)[:, np.newaxis] / horizon
    gains = np.maximum(np.fft.rfftfreq(period), corners) ** (-colour / 2)
    noise = np.fft.irfft(np.fft.rfft(white, axis=1) * gains[..., np.newaxis], period, axis=1)
    noise /= np.sqrt(np.mean(noise**2, axis=(1, 2), keepdims=True))
    pool = aligned_zeros(arena.NOISE_BLOCKS, 3 * horizon * LANES)
    pool[:] = np.hstack([noise, noise[:, :horizon]]).reshape(pool.shape)
    return pool
