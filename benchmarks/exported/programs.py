"""Builds and runs C programs around the export named "controller" in a folder."""

import ctypes
import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.closed_loop import Array

HERE = Path(__file__).parent
STRICT = ("-O2", "-Wall", "-Wextra", "-Werror")
AARCH64, CORTEX_M7 = "aarch64-linux-gnu", "thumbv7em-none-eabihf"
ARM_HARD_FLOAT = "arm-linux-gnueabihf"
# Debian has a cross compiler, TRIPLE-gcc, for each.
EMULATORS = {
    AARCH64: "qemu-aarch64",
    ARM_HARD_FLOAT: "qemu-arm",
    "arm-linux-gnueabi": "qemu-arm",
    "i686-linux-gnu": "qemu-i386",
    "riscv64-linux-gnu": "qemu-riscv64",
    "powerpc64le-linux-gnu": "qemu-ppc64le",
    "mipsel-linux-gnu": "qemu-mipsel",
}
VALGRIND = ("valgrind", "--quiet", "--error-exitcode=1", "--leak-check=full")


def run(*command: Any, given: bytes = b"") -> bytes:
    done = subprocess.run(list(map(str, command)), input=given, capture_output=True, timeout=600)
    if done.returncode:
        raise RuntimeError(f"{command[0]} failed ({done.returncode}): {done.stderr.decode()}")
    return done.stdout


class Replay(NamedTuple):
    statuses: Array
    seconds: Array
    controls: Array


def build_replay(folder: Path, compiler: Sequence[str] = ("gcc",)) -> Path:
    sources = HERE / "replay.c", folder / "controller.o"
    run(*compiler, *STRICT, "-I", folder, *sources, "-lm", "-o", folder / "replay")
    return folder / "replay"


def replay(program: Path, observations: Any, under: Sequence[str] = ()) -> Replay:
    """One episode. `under` is an emulator or a checker."""
    answers = np.frombuffer(run(*under, program, given=np.array(observations, float).tobytes()))
    rows = answers.reshape(len(observations), -1)
    return Replay(rows[:, 0], rows[:, 1], rows[:, 2:])


class Loaded:
    """The controller as a shared library in this process. `call` reaches any of its functions."""

    def __init__(self, folder: Path, control_size: int, name: str = "controller") -> None:
        self._name, library, size = name, folder / f"{name}.so", folder / "size.c"
        size.write_text(f'#include "{name}.h"\nconst size_t size = sizeof({name}_t);\n')
        flags = ("-shared", "-fPIC", "-include", "stddef.h", "-Wl,-z,text")
        run("gcc", *STRICT, *flags, size, folder / f"{name}.o", "-lm", "-o", library)
        self._library = ctypes.CDLL(str(library))
        self.memory = np.full(ctypes.c_size_t.in_dll(self._library, "size").value // 8, np.nan)
        self._observation, self._control = np.zeros(0), np.zeros(control_size)
        self.status = 0
        self.reset()

    def call(self, name: str, *arguments: Any) -> int:
        def converted(value: Any) -> Any:
            if isinstance(value, np.ndarray):
                return value.ctypes
            return ctypes.c_double(value) if isinstance(value, float) else value

        function = getattr(self._library, f"{self._name}_{name}")
        return int(function(*map(converted, (self.memory, *arguments))))

    def reset(self) -> None:
        self.call("init")

    def act(self, observation: Any) -> Array:
        self.status = self.call("step", np.array(observation, float), self._control)
        return self._control.copy()


class SwingUp(NamedTuple):
    """The states after each step, and the bytes that the whole program takes."""

    states: Array
    flash: int
    static_ram: int
    stack: int


def swing_up_on_cortex_m7(folder: Path) -> SwingUp:
    program, log = folder / "swing_up.elf", folder / "swing_up.log"
    flags = ("-mcpu=cortex-m7", "-mfloat-abi=hard", "-mfpu=fpv5-d16", "-nostartfiles")
    flags += ("--specs=nano.specs", "-Wl,--gc-sections", "-T", HERE / "cortex_m7.ld", "-I", folder)
    sources = HERE / "swing_up.c", folder / "controller.o"
    run("arm-none-eabi-gcc", *STRICT, *flags, *sources, "-lm", "-o", program)
    code, data, zeros = map(int, run("arm-none-eabi-size", program).split()[6:9])
    board = ("-machine", "mps2-an500", "-nodefaults", "-nic", "none", "-display", "none")
    output = ("-chardev", f"file,id=log,path={log}", "-semihosting-config", "enable=on,chardev=log")
    run("qemu-system-arm", *board, *output, "-kernel", program)
    numbers = np.frombuffer(bytes.fromhex(log.read_text()), ">f8").astype(float)
    return SwingUp(numbers[:-1].reshape(-1, 4), code + data, data + zeros, int(numbers[-1]))
