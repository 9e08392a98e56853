"""The package's own exception and warning."""


class ShapeError(ValueError):
    """A user's function returned something other than the numbers asked of it."""


class BlackBoxWarning(UserWarning):
    """A function could not be compiled, so the solver calls it through Python."""


class TimeUnknownError(RuntimeError):
    """`p.time` is read where no clock runs."""

    def __str__(self) -> str:
        return (
            "p.time is not kept for this problem. With a free duration, make time a state. "
            "In a black box, read p.time on every call, not only on some."
        )
