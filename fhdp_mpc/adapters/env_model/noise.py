"""Noise at its mean."""

from typing import Any

import numpy as np


def _filled(value: Any, size: Any) -> Any:
    return value if size is None else value + np.zeros(size, np.asarray(value).dtype)


class MeanNoise:
    """Stands in for a NumPy `Generator` or `RandomState`, in code that can be traced.

    A draw gives its distribution's mean, or the median where that must be one of some choices.
    """

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return _filled(loc + 0.0 * np.asarray(scale), size)

    laplace = logistic = normal

    def standard_normal(self, size: Any = None, dtype: Any = None) -> Any:
        return _filled(0.0, size)

    def randn(self, *size: int) -> Any:
        return _filled(0.0, size or None)

    def multivariate_normal(self, mean: Any, cov: Any, size: Any = None, **_: Any) -> Any:
        return np.array(mean, float) if size is None else np.tile(mean, (*np.ravel(size), 1))

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        return _filled(np.add(low, high) / 2, size)

    def random(self, size: Any = None, dtype: Any = None) -> Any:
        return _filled(0.5, size)

    random_sample = random

    def rand(self, *size: int) -> Any:
        return _filled(0.5, size or None)

    def triangular(self, left: Any, mode: Any, right: Any, size: Any = None) -> Any:
        return _filled((np.add(left, mode) + right) / 3, size)

    def exponential(self, scale: Any = 1.0, size: Any = None) -> Any:
        return _filled(np.multiply(scale, 1.0), size)

    poisson = exponential

    def gamma(self, shape: Any, scale: Any = 1.0, size: Any = None) -> Any:
        return _filled(np.multiply(shape, scale), size)

    binomial = gamma

    def beta(self, a: Any, b: Any, size: Any = None) -> Any:
        return _filled(a / np.add(a, b), size)

    def lognormal(self, mean: Any = 0.0, sigma: Any = 1.0, size: Any = None) -> Any:
        return _filled(np.exp(mean + np.square(sigma) / 2), size)

    def integers(
        self,
        low: Any,
        high: Any = None,
        size: Any = None,
        dtype: Any = None,
        endpoint: bool = False,
    ) -> Any:
        return _filled((np.add(low, 0 if high is None else high) - (not endpoint)) // 2, size)

    randint = integers

    def choice(self, a: Any, size: Any = None, replace: bool = True, p: Any = None) -> Any:
        choices = np.arange(a) if np.ndim(a) == 0 else a
        middle = (len(choices) - 1) // 2 if p is None else np.argmax(np.cumsum(p) >= 0.5)
        return choices[middle] if size is None else np.asarray(choices)[_filled(middle, size)]
