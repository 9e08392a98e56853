"""Compile the core into the file named on the command line. Each stage is announced on stdout."""

import functools
import pickle
import re
import sys
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm

from fhdp_mpc.compiler import machine
from fhdp_mpc.compiler.cache import Entry
from fhdp_mpc.solver.core.commands import run
from fhdp_mpc.solver.core.learning.layouts import Batch, Log
from fhdp_mpc.solver.core.learning.likelihood import filter_log
from fhdp_mpc.solver.core.learning.rows import run_batch
from fhdp_mpc.solver.core.mpc.setters import are_finite, set_columns, set_estimate, set_limits
from fhdp_mpc.solver.core.native import power
from fhdp_mpc.solver.core.readers import loading_readers
from fhdp_mpc.solver.core.translation.functions import module_text, symbol_of
from fhdp_mpc.solver.library import ENTRY_POINT, FILTER_LOG, RUN_BATCH

_ENTRY_POINTS: dict[str, Any] = {ENTRY_POINT: run, FILTER_LOG: filter_log, RUN_BATCH: run_batch}
# `**` calls the first, and only exports call the setters.
_CALLED_OUTSIDE: list[Any] = [power, are_finite, set_columns, set_limits, set_estimate]
_MOST_LINES_TO_INLINE = 5000


def _keep_large_functions_apart(module: llvm.ModuleRef) -> None:
    """LLVM would optimise them again in each caller, to save a call that is lost in their time."""
    texts = {each.name: str(each) for each in module.functions if not each.is_declaration}

    @functools.cache
    def lines(name: str) -> int:
        callees = re.findall(r"call .*?@(fhdp_mpc[\w.]+)", texts[name])
        return texts[name].count("\n") + sum(map(lines, callees))

    for name in texts:
        if lines(name) > _MOST_LINES_TO_INLINE:
            module.get_function(name).add_function_attribute("noinline")


def compiled() -> Entry:
    """Object code for this processor, and bitcode for any: not optimised, and with no readers."""
    print("1/3 translating", flush=True)
    text = module_text([*_CALLED_OUTSIDE, *_ENTRY_POINTS.values()])
    target, module = machine.host().machine(2), llvm.parse_assembly(text)
    module.verify()
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()  # so that the text of a function shows its size
    passes.run(module, llvm.create_pass_builder(target, llvm.create_pipeline_tuning_options()))
    _keep_large_functions_apart(module)
    bitcode = module.as_bitcode()

    print("2/3 optimising", flush=True)
    module.link_in(llvm.parse_assembly(loading_readers(Batch, Log)))
    module.triple, module.data_layout = target.triple, str(target.target_data)
    for name, function in _ENTRY_POINTS.items():
        module.get_function(symbol_of(function)).name = name
    machine.keep_only(module, list(_ENTRY_POINTS))
    machine.optimise(module, target)

    print("3/3 generating machine code", flush=True)
    return Entry(target.emit_object(module), bitcode)


if __name__ == "__main__":
    Path(sys.argv[1]).write_bytes(pickle.dumps(compiled()))
