"""Tells a model that is too stiff for `rk4` from one that is merely unstable, or kinked."""

import functools
from collections.abc import Callable

import numpy as np

from fhdp_mpc.problem.differences import central_differences
from fhdp_mpc.problem.integrators import RungeKutta
from fhdp_mpc.problem.parameters import Parameters
from fhdp_mpc.problem.validation import Array

_MOST_STAGES = 6
_MANY_STATES = 100  # whose eigenvalues take a while
_RK4_REACH = 2.6  # RK4 is stable for every mode that does not grow, up to this |hλ|
_RK4_GROWTH = (1 / 24, 1 / 6, 1 / 2, 1, 1)  # of a mode in a step, as a polynomial in hλ
_NARROW, _WIDE = 1e-6, 1e-4  # differences agree on a slope, and not on a jump or a cusp


def stiffness_advice(
    step: RungeKutta,
    times: Array,
    takes_batches: bool,
    plan: tuple[Array, Array],
    parameters: Callable[[int], Parameters],
) -> str:
    """A sentence if the plan's steps between `times` amplify a mode that the model does not."""
    states, controls = plan
    shape = (1, -1) if takes_batches else (-1,)

    def rates(control: Array, p: Parameters, state: Array) -> Array:
        return step.rates(state.reshape(shape), control, p).ravel()

    count = _MOST_STAGES if states.shape[1] <= _MANY_STATES else 1
    for stage in np.unique(np.linspace(0, len(controls) - 1, count).astype(int)):
        slope = functools.partial(rates, controls[stage].reshape(shape), parameters(stage))
        h = (times[stage + 1] - times[stage]) / step.substeps
        with np.errstate(all="ignore"):
            try:
                fastest = _spoiled_mode(slope, states[stage], h)
            except Exception:  # beyond the model's domain; advice is no reason to lose a plan
                continue
        if fastest:
            return (
                f"The model is too stiff for rk4: at stage {stage} it has a mode with a time "
                f"scale of {h / fastest:.2g} s, which steps of {h:.2g} s blow up. Use implicit in "
                "place of rk4, or raise substeps."
            )
    return ""


def _spoiled_mode(slope: Callable[[Array], Array], state: Array, h: float) -> float:
    """Its |hλ|, at the state or where the step first looks ahead to; 0 if there is none."""
    if not np.isfinite(state).all():
        return 0.0
    change = h * slope(state)
    for point in (state, state + change / 2):
        sizes = np.abs(point) + 1e-3 * np.abs(change)
        sizes[sizes == 0] = 1e-3
        if not np.isfinite(sizes).all():
            break
        steps = np.diag(sizes)
        narrow = _fastest_spoiled(h * central_differences(slope, point, _NARROW * steps))
        wide = narrow and _fastest_spoiled(h * central_differences(slope, point, _WIDE * steps))
        if abs(wide - narrow) < 0.1 * narrow:
            return narrow
    return 0.0


def _fastest_spoiled(jacobian: Array) -> float:
    z = np.linalg.eigvals(jacobian)
    fast = z[(np.abs(z) > _RK4_REACH) & (z.real <= 1e-3 * np.abs(z))]
    return max((abs(each) for each in fast if abs(np.polyval(_RK4_GROWTH, each)) > 1), default=0.0)
