"""How far a fit can be trusted, in numbers and in words."""

import numpy as np

from fhdp_mpc.fitting.filtering import LogFilter
from fhdp_mpc.fitting.scoring import Optimum, Prior, directions
from fhdp_mpc.problem.parameters import ParameterLayout
from fhdp_mpc.problem.validation import Array
from fhdp_mpc.solver.core.tuning import OUTLIER

_NO_INFORMATION = 1e-4  # a deviation of a hundred times the value: differences cannot tell it
_INVOLVED = 1e-3  # the squared share that a parameter has in a direction


def uncertainty(best: Optimum, prior: Prior, layout: ParameterLayout) -> tuple[Array, list[str]]:
    """The standard deviations, and sentences that name what the log does not determine."""
    sizes = prior.sizes(best.values)
    axes, strengths = directions(best.information + np.diag(prior.deviations**-2.0), sizes)
    is_seen = strengths > _NO_INFORMATION
    deviations = sizes * np.sqrt(axes[:, is_seen] ** 2 @ (1 / strengths[is_seen]))
    deviations[np.sum(axes[:, ~is_seen] ** 2, axis=1) > _INVOLVED**2] = np.inf

    if not best.has_converged:
        return np.full(len(sizes), np.inf), []

    axes, strengths = directions(best.information, sizes)
    shares = np.sum(axes[:, strengths < 1] ** 2, axis=1)
    entries = ((name, at) for name, shape in layout.shapes.items() for at in np.ndindex(shape))
    names = np.array([name + str(list(at) or "") for name, at in entries])
    is_alone, doubts = shares > 1 - _INVOLVED, []
    if len(together := names[(shares > _INVOLVED) & ~is_alone]):
        doubts.append(
            f"The log cannot tell apart {_listed(together)}: other values fit it as well. "
            "Leave one out of estimate, or measure more."
        )
    if is_alone.any():
        doubts.append(
            f"The log cannot tell the value of {_listed(names[is_alone])}, on which the readings "
            "hardly depend. Excite the plant more, or measure more."
        )
    return deviations, doubts


def message(best: Optimum, passes: LogFilter, doubts: list[str], has_observer: bool) -> str:
    count, n = np.count_nonzero(passes.used), passes.record.state_size
    sentences = [
        f"Converged on {count:,} readings."
        if best.has_converged
        else f"The fit to {count:,} readings did not converge, so its values cannot be "
        "trusted. Give a nearer guess, or a smoother model.",
        *doubts,
    ]
    if skipped := np.count_nonzero(passes.present) - count:
        sentences.append(f"Outliers beyond {OUTLIER:g} deviations that were skipped: {skipped:,}.")
    if len(best.noise.amounts):
        process, sensors = (
            ", ".join(f"{each:.2g}" for each in np.sqrt(part).round(12))
            for part in np.split(best.noise.variances, [n])
        )
        found = f"process_noise=[{process}] and measurement_noise=[{sensors}]"
        sentences.append(
            "The residuals are larger than the observer's noises allow: the model may lack "
            f"something. The fit and its deviations take {found} instead."
            if has_observer
            else f"The log shows {found}."
        )
    return " ".join(sentences)


def _listed(names: Array) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
