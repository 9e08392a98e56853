"""The package's own exception and warning."""


class ShapeError(ValueError):
    """A user's function returned something other than the numbers asked of it."""


class BlackBoxWarning(UserWarning):
    """A function could not be compiled, so the solver calls it through Python."""
