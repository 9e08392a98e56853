"""Compiled models on disk."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from fhdp_mpc.compiler import cache, kernels, machine
from tests.compiler.kernel_calls import evaluate
from tests.compiler.tracing_checks import kernels_of


@pytest.fixture
def builds(tmp_path, monkeypatch):
    """What is compiled, with a cache in `tmp_path`."""
    texts, assemble = [], machine.assemble
    monkeypatch.setenv("FHDP_MPC_CACHE", str(tmp_path))
    monkeypatch.setattr(machine, "assemble", lambda t, **o: texts.append(t) or assemble(t, **o))
    return texts


def as_in_a_new_process(function):
    kernels._loaded.clear()
    return evaluate(kernels_of(function), np.array([[2.5]]), np.zeros(8)).item()


def table(last):
    heights = np.r_[np.zeros(19), last]
    return lambda x, u: np.interp(x + 16, np.arange(20), heights)


def test_a_model_is_compiled_once_and_a_changed_one_anew(builds):
    assert [as_in_a_new_process(table(last)) for last in (2, 2, 4, 2)] == [1, 1, 2, 1]
    assert len(builds) == 2


def test_exports_get_the_text_of_a_cached_kernel(builds):
    as_in_a_new_process(table(2))
    kernels._loaded.clear()
    cached = kernels_of(table(2))
    address = cached.values()
    assert [kernels.loaded_texts()[address]] == builds


def test_another_process_finds_it(builds, tmp_path):
    program = """if True:
        from tests.compiler.test_cache import as_in_a_new_process, table
        as_in_a_new_process(table(2))"""
    subprocess.run([sys.executable, "-c", program], check=True)
    assert (as_in_a_new_process(table(2)), builds) == (1, [])


@pytest.mark.parametrize(
    "damage", [lambda b: b[:-9], lambda b: b"", lambda b: b[:200] + bytes(50) + b"x" + b[251:]]
)
def test_a_damaged_file_is_replaced(builds, tmp_path, damage):
    as_in_a_new_process(table(2))
    (path,) = tmp_path.rglob("*.kernel")
    path.write_bytes(damage(path.read_bytes()))
    assert [as_in_a_new_process(table(2)) for _ in range(2)] == [1, 1]
    assert len(builds) == 2


def test_a_folder_that_cannot_be_written_does_no_harm(builds, tmp_path):
    (tmp_path / "models").touch()
    assert as_in_a_new_process(table(2)) == 1


def test_the_least_recently_used_go_first(builds, tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "MAX_CACHE_BYTES", 16 * 3500)
    entry = cache.Entry(bytes(1000), b"")
    for age, name in enumerate(["a1", "a2", "a3"]):
        cache.write(name, entry)
        os.utime(cache._path(name), (age, age))
    (tmp_path / "models/a/notes.txt").write_bytes(bytes(9000))
    assert cache.read("a1") == entry
    cache.write("a4", entry)
    assert sorted(each.stem for each in tmp_path.glob("*/a/*")) == ["a1", "a3", "a4", "notes"]


def test_readers_beside_writers_see_a_whole_file(builds):
    entry = cache.Entry(os.urandom(200_000), b"text")
    cache.write("a1", entry)

    def use(_):
        cache.write("a1", entry)
        return cache.read("a1")

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(use, range(20))) == {entry}
