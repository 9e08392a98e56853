"""Keeps each module importable from where pickles and programs of version 0.1 look for it."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_ROOMS = {
    "playing": "baselines checkpoints compare executors players policies rollout",
    "pictures": "comparison_plot overlay replay rollout_plot video",
    "tables": "statistics",
    "files": "rollout_file",
}
_MOVED = {
    f"fhdp_mpc.evaluation.{module}": f"fhdp_mpc.evaluation.{room}.{module}"
    for room, modules in _ROOMS.items()
    for module in modules.split()
} | {
    "fhdp_mpc.evaluation.figures": "fhdp_mpc.output.figures",
    "fhdp_mpc.evaluation.outputs": "fhdp_mpc.output.files",
}


class FormerNames:
    """An import hook, so that a module is loaded only if its former name is asked for."""

    def find_spec(self, name: str, *_: Any, **__: Any) -> ModuleSpec | None:
        loader: Any = self
        return ModuleSpec(name, loader) if name in _MOVED else None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(_MOVED[module.__name__])
