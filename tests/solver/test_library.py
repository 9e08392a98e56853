"""The cache of the compiled core. A stand-in takes the place of the slow build."""

import functools
import re
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path

import filelock
import llvmlite.binding as llvm
import pytest

from fhdp_mpc.compiler import cache, machine
from fhdp_mpc.solver import library

STAND_IN = f"""
define i64 @{library.ENTRY_POINT}(ptr %ws, i64 %command, i64 %argument) {{
  %sum = add i64 %command, %argument
  ret i64 %sum
}}"""


class Install:
    """A copy of the core's sources, with caches of its own."""

    def __init__(self, folder, monkeypatch):
        package = Path(library.__file__).parents[1]
        for name in ("solver", "compiler"):
            skipped = shutil.ignore_patterns("__pycache__", "tracing")
            shutil.copytree(package / name, folder / name, ignore=skipped)
        self.folder, self.monkeypatch, self.builds = folder, monkeypatch, 0
        monkeypatch.setattr(library, "__file__", str(folder / "solver" / "library.py"))
        monkeypatch.setattr(library, "_build", self.build)
        monkeypatch.setenv("FHDP_MPC_CACHE", str(folder / "cache"))
        self.restart()

    def build(self, progress):
        progress("a stage")
        self.builds += 1
        return cache.Entry(machine.assemble(STAND_IN), b"bitcode")

    def restart(self):
        """Forget the loaded core, as a new process would."""
        self.monkeypatch.setattr(library, "_loaded", [])
        self.monkeypatch.setattr(library, "name", functools.cache(library.name.__wrapped__))

    def run(self):
        self.restart()
        assert library.load()(0, 2, 3) == 5
        assert library.bitcode() == b"bitcode"

    def cached_files(self):
        return list(self.folder.rglob("*.kernel"))


@pytest.fixture
def install(tmp_path, monkeypatch):
    return Install(tmp_path, monkeypatch)


def test_the_core_is_built_once_and_says_so(install):
    said = []
    for _ in range(2):
        install.restart()
        library.load(said.append)
    assert len(said) == 2 and "Compiling" in said[0] and "a stage" in said[1]
    assert install.builds == len(install.cached_files()) == 1


def test_a_process_waits_for_another_that_is_building(install):
    with ThreadPoolExecutor() as pool:
        with filelock.FileLock(cache.folder() / f"core-{library.name()}.lock"):
            waiting = pool.submit(install.run)
            assert not wait([waiting], timeout=0.2).done
            cache.write(library.name(), cache.Entry(machine.assemble(STAND_IN), b"bitcode"))
        waiting.result()
    assert install.builds == 0


DAMAGE = {
    "empty": lambda content: b"",
    "truncated": lambda content: content[:-40],
    "one bit": lambda content: content[:-40] + bytes([content[-40] ^ 1]) + content[-39:],
    "another format": lambda content: content.replace(b"format", b"layout"),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_is_replaced_and_never_loaded(install, damage):
    install.run()
    (path,) = install.cached_files()
    sound = path.read_bytes()
    path.write_bytes(DAMAGE[damage](sound))
    install.run()
    assert install.builds == 2
    assert path.read_bytes() == sound


# A file in a folder's place blocks every user, where permissions would not block root.
def test_with_no_writable_folder_each_process_builds_once(install):
    (install.folder / "cache").touch()
    install.run()
    library.load()
    install.run()
    assert (install.builds, install.cached_files()) == (2, [])


def test_a_write_that_fails_leaves_no_draft(install, monkeypatch):
    def fill_the_disk(path, content):
        path.touch()
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fill_the_disk)
    install.run()
    assert install.cached_files() == []


@pytest.mark.parametrize(
    "source",
    ["solver/core/__main__.py", "solver/core/room/new.py", "solver/arena.py", "compiler/seam.py"],
)
def test_an_edited_source_is_built_anew(install, source):
    install.run()
    (install.folder / source).parent.mkdir(exist_ok=True)
    with (install.folder / source).open("a") as file:
        file.write("# edited\n")
    install.run()
    assert install.builds == 2


def test_another_processor_does_not_get_this_ones_code(install, monkeypatch):
    install.run()
    install.restart()
    other = machine.host()._replace(cpu="another")
    monkeypatch.setattr(machine, "host", lambda: other)
    assert cache.read(library.name()) is None


def build_with_llvmlite(source, folder, monkeypatch):
    """The message of a build in which `source` takes llvmlite's place."""
    (folder / "llvmlite.py").write_text(source)
    monkeypatch.setattr(sys, "path", [str(folder), *sys.path])
    with pytest.raises(RuntimeError) as failure:
        library._build(print)
    return str(failure.value)


def test_a_failed_build_gives_the_status_and_the_true_cause(tmp_path, monkeypatch):
    message = build_with_llvmlite("raise ImportError('llvmlite is broken')", tmp_path, monkeypatch)
    assert re.search(r"(?s)exit status 1\. Check that llvmlite.*llvmlite is broken", message)
    message = build_with_llvmlite("import os; os._exit(7)", tmp_path, monkeypatch)
    assert message.endswith("exit status 7.")


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no signals")
def test_a_build_that_is_killed_says_so(tmp_path, monkeypatch):
    message = build_with_llvmlite("import os; os.kill(os.getpid(), 9)", tmp_path, monkeypatch)
    assert "signal 9" in message and "memory" in message


def test_the_build_uses_this_copy_of_the_package_whatever_else_is_on_the_path(
    tmp_path, monkeypatch
):
    (tmp_path / "fhdp_mpc").mkdir()
    (tmp_path / "fhdp_mpc" / "__init__.py").write_text("exit('another copy')")
    message = build_with_llvmlite("raise ImportError('as far as llvmlite')", tmp_path, monkeypatch)
    assert "as far as llvmlite" in message


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no bzero to link")
def test_what_apple_silicons_code_calls_is_linked(monkeypatch):
    text = """declare void @llvm.memset.p0.i64(ptr, i8, i64, i1)
    define void @clear(ptr %array, i64 %size) {
      call void @llvm.memset.p0.i64(ptr %array, i8 0, i64 %size, i1 false)
      ret void
    }"""
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    mac = machine.Target("arm64-apple-darwin23", "apple-m1", "").machine(2)
    called = set(re.findall(r"\b_(\w+)", mac.emit_assembly(llvm.parse_assembly(text))))
    linked = {}
    monkeypatch.setattr(sys, "platform", "darwin")
    monkeypatch.setattr(llvm, "add_symbol", linked.__setitem__)
    machine._link_library.__wrapped__()
    assert "bzero" in called and linked["bzero"]
