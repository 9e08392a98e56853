import weakref

import pytest

from fhdp_mpc.compiler import cache, kernels


@pytest.fixture
def own_cache(tmp_path, monkeypatch):
    """An empty cache of models. A test that tampers with the compiler must not share one."""
    monkeypatch.setattr(kernels, "_loaded", weakref.WeakValueDictionary())
    monkeypatch.setattr(cache, "_path", lambda name: tmp_path / f"{name}.kernel")
    return tmp_path
