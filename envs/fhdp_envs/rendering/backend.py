"""pygame, imported without its greeting."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

__all__ = ["pygame", "switched_on"]


@contextmanager
def switched_on(variable: str, value: str = "1") -> Iterator[None]:
    """Set an environment variable that a library reads, and leave no trace of it."""
    ours = variable not in os.environ
    os.environ.setdefault(variable, value)
    try:
        yield
    finally:
        if ours:
            os.environ.pop(variable, None)


with switched_on("PYGAME_HIDE_SUPPORT_PROMPT"):
    import pygame
