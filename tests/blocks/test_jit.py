"""The cache of compiled kernels."""

import ast
import importlib
import inspect
import pkgutil
from pathlib import Path

import numpy as np
import pytest
from numba.core.dispatcher import Dispatcher

import fsqrppa_dask
from fsqrppa_dask.blocks import jit

ROOT = Path(fsqrppa_dask.__file__).parent


def borrowed_files(module):
    """Those from which the module's kernels take a constant or another kernel."""
    kernels = [own.py_func for own in vars(module).values() if isinstance(own, Dispatcher)]
    used = {
        name for function in kernels if function.__module__ == module.__name__ for name in function.__code__.co_names
    }
    for node in ast.parse(inspect.getsource(module)).body if used else ():
        for alias in node.names if isinstance(node, ast.ImportFrom) and node.level else ():
            if (name := alias.asname or alias.name) in used:
                source = importlib.import_module("." * node.level + (node.module or ""), module.__package__)
                yield Path((vars(module)[name] if inspect.ismodule(vars(module)[name]) else source).__file__)


def test_every_file_that_is_compiled_into_another_is_hashed():
    names = [
        found.name for found in pkgutil.walk_packages([str(ROOT)], "fsqrppa_dask.") if "__main__" not in found.name
    ]
    borrowed = {path for name in names for path in borrowed_files(importlib.import_module(name))}
    assert ROOT / "solver/iteration/grams.py" in borrowed
    assert borrowed <= {path for pattern in jit._SHARED_SOURCES for path in ROOT.glob(pattern)}


@pytest.mark.parametrize("change", ["__init__", "_index_key"])
def test_kernels_run_though_numbas_private_cache_has_changed(change, monkeypatch):
    monkeypatch.setattr(jit._Cache, change, lambda: None)

    @jit.kernel
    def total(values):
        return values.sum()

    assert total(np.arange(4.0)) == 6
