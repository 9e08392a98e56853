"""The generated code does not depend on the processor that the tests run on."""

import functools
import platform

import llvmlite.binding as llvm
import numpy as np
import pytest

from fhdp_mpc import models
from fhdp_mpc.compiler import machine
from fhdp_mpc.compiler.seam import Curvature
from tests.compiler.kernel_calls import compiled, kernels_for
from tests.compiler.random_formulas import OPERATIONS, random_formula
from tests.compiler.test_networks import laid_out, random_network
from tests.compiler.tracing_checks import kernels_of

ELF_AARCH64 = 183
only_on_x86 = pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="x86 only")


@functools.cache
def kernel_texts(name):
    if name == "every operation":
        kernels = compiled(random_formula(0, list(OPERATIONS), 2), 3)
    elif name == "network and table":
        layout, _ = laid_out(net=random_network(2, 37, 21, 2, activation="gelu"))
        knots = np.arange(20.0)
        kernels = kernels_of(lambda x, u, p: p.net(np.interp(x, knots, knots**2)), 2, layout)
    else:
        kernels = kernels_for(getattr(models, name).benchmark(), "dynamics")
    return (
        kernels.values_text(),
        kernels.derivatives_text(True),
        kernels.sigma_text(Curvature.MATRIX),
    )


@pytest.mark.parametrize(
    "name", ["pendulum", "cartpole", "quadcopter", "every operation", "network and table"]
)
def test_kernels_assemble_for_aarch64(name):
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    target = machine.Target("aarch64-unknown-linux-gnu", "generic", "")
    for text in kernel_texts(name):
        code = machine.assemble(text, target=target)
        assert code[:4] == b"\x7fELF"
        assert int.from_bytes(code[18:20], "little") == ELF_AARCH64


def host_with(monkeypatch, choice):
    monkeypatch.setenv("FHDP_MPC_CPU", choice)
    return machine.host.__wrapped__()  # past the cache, which the rest of the process relies on


def mnemonics(target):
    module = llvm.parse_assembly(kernel_texts("pendulum")[0])
    lines = target.machine(2).emit_assembly(module).splitlines()
    return {line.split()[0] for line in lines if line.startswith("\t")}


@only_on_x86
def test_the_baseline_uses_neither_avx_nor_fma(monkeypatch):
    baseline = host_with(monkeypatch, "baseline")
    used = mnemonics(baseline)
    assert "mulpd" in used
    assert not [name for name in used if name.startswith("v")]  # as all of AVX and FMA do
    modern = mnemonics(baseline._replace(cpu="haswell"))
    assert any(name.startswith("vfmadd") for name in modern)


@only_on_x86
def test_a_processor_that_hides_its_features_gets_the_baseline(monkeypatch):
    def refuse():
        raise RuntimeError("failed to get host cpu features")

    monkeypatch.setattr(llvm, "get_host_cpu_features", refuse)
    assert host_with(monkeypatch, "native")[1:] == ("x86-64", "")


def test_an_unknown_processor_setting_is_refused(monkeypatch):
    with pytest.raises(ValueError, match=r"FHDP_MPC_CPU is 'avx'.*native or baseline"):
        host_with(monkeypatch, "avx")
