"""The optional dependencies, each of which comes with an extra of the package."""

import importlib.util


def require_extra(module: str, *, extra: str, purpose: str) -> None:
    if importlib.util.find_spec(module) is None:
        raise ModuleNotFoundError(
            f"{purpose} needs {module}, which is not installed. "
            f'In the fhdp-mpc checkout, run: pip install ".[{extra}]"',
            name=module,
        )
