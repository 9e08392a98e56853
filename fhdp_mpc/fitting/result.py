"""What `fit` gives back."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fhdp_mpc.output.files import FilePath
from fhdp_mpc.problem.problem import Problem
from fhdp_mpc.problem.validation import Array
from fhdp_mpc.storage.pickles import Stored


@dataclass(frozen=True, kw_only=True, eq=False)
class Fit(Stored):
    """The most likely parameters for a log.

    Attributes:
        parameters: Those that were estimated, by name.
        deviations: Their standard deviations. They are inf for what the log cannot determine.
        states: (T, n), each estimated from the whole log. For several logs, a list of those.
        problem: The problem that was given, with these parameters.
        message: Whether the fit converged, and what the log could not tell.
    """

    parameters: dict[str, Any]
    deviations: dict[str, Any]
    states: Array | list[Array] = field(repr=False)
    problem: Problem
    message: str
    _traces: dict[str, Any] = field(repr=False)

    def save_plot(self, path: FilePath) -> None:
        """Draw the readings, the model's predictions and the residuals, as .png, .pdf or .svg."""
        from fhdp_mpc.fitting.plot import save_fit_plot  # it imports matplotlib

        title = "    ".join(self._estimates())
        save_fit_plot(path, title=title, dt=self.problem.dt, **self._traces)

    def __str__(self) -> str:
        return "\n".join([*self._estimates(), self.message])

    def _estimates(self) -> list[str]:
        def shown(value: Any, digits: int) -> str:
            return np.array2string(np.asarray(value), formatter={"all": f"{{:.{digits}g}}".format})

        return [
            f"{name} = {shown(value, 5)} ± {shown(self.deviations[name], 2)}"
            for name, value in self.parameters.items()
        ]

    def _stored(self) -> dict[str, Any]:
        return dict(vars(self))
