"""Kernels are compiled once and never run stale, with numba's private names or without them."""

import errno
import importlib
import os
import sys
import tempfile
import warnings

import numba
import numpy as np
import pytest
from numba.core import caching, codegen, compiler, cpu, dispatcher
from numba.core.runtime import rtsys

import manglecore
from manglecore._runtime import kernel_cache, machine_code

CALLER = """
import numpy as np
from manglecore._runtime.jit import kernel
from manglecore.callee import (
    scaled,
)

@kernel
def total(values):
    result = np.zeros(1)
    result[0] = scaled(values, 0) + scaled(values, 1)
    return result
"""
CALLEE = """
from manglecore._runtime.jit import inner

@inner
def scaled(values, row):
    return {factor} * values[row]
"""


class Sandbox:
    """Two more modules of the package, in a folder of their own, with a kernel and its callee."""

    def __init__(self, folder):
        self.folder = folder
        (folder / "caller.py").write_text(CALLER)
        self.set_factor(2)

    def set_factor(self, factor):
        (self.folder / "callee.py").write_text(CALLEE.format(factor=factor))

    def forget(self):
        for name in ("caller", "callee"):
            sys.modules.pop(f"manglecore.{name}", None)
            vars(manglecore).pop(name, None)
        for function in vars(kernel_cache).values():
            if hasattr(function, "cache_clear"):
                function.cache_clear()
        importlib.invalidate_caches()

    def load(self):
        """Import the kernel as a new process would."""
        self.forget()
        return importlib.import_module("manglecore.caller").total

    def run(self, dtype=float):
        """Return the kernel's result, and whether it had to be compiled."""
        total = self.load()
        return total(np.array([1, 10], dtype))[0], "compiled" if total.for_python.stats.cache_misses else "loaded"

    def entries(self, home="."):
        return sorted(path for path in (self.folder / home).glob("**/manglecore-kernels*/*/*") if path.is_file())


@pytest.fixture
def sandbox(tmp_path, monkeypatch):
    monkeypatch.setattr(manglecore, "__path__", [*manglecore.__path__, str(tmp_path)])
    monkeypatch.setattr(kernel_cache, "_PACKAGE", tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)  # Python's own cache misses an edit within one second
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "user"))
    sandbox = Sandbox(tmp_path)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        yield sandbox
    sandbox.forget()


def hide(monkeypatch, owner, name):
    """Make an attribute of a class, or of its instances, vanish for this package alone, as if numba had renamed it."""
    original = next((vars(base)[name] for base in owner.__mro__ if name in vars(base)), None)

    class Hidden:
        def __get__(self, instance, kind):
            if sys._getframe(1).f_globals["__name__"].startswith("manglecore."):
                raise AttributeError(name)
            if name in getattr(instance, "__dict__", ()):
                return vars(instance)[name]
            return original.__get__(instance, kind) if hasattr(original, "__get__") else original

        def __set__(self, instance, value):
            vars(instance)[name] = value

    monkeypatch.setattr(owner, name, Hidden(), raising=False)


def forbid_writing(monkeypatch, *folders):
    """File modes do not stop root, so say that the folders are read-only where the cache asks."""
    access = os.access
    monkeypatch.setattr(os, "access", lambda path, mode: access(path, mode) and not str(path).startswith(folders))


def test_a_kernel_is_compiled_once_for_each_type_and_again_after_an_edit_to_its_callee(sandbox):
    assert [sandbox.run(), sandbox.run()] == [(22, "compiled"), (22, "loaded")]
    assert len(sandbox.entries()) == 2  # one copy of the callee serves both constants
    assert [sandbox.run(int), sandbox.run(int), sandbox.run()] == [(22, "compiled"), (22, "loaded"), (22, "loaded")]
    sandbox.set_factor(3)
    assert sandbox.run() == (33, "compiled")


def test_an_edit_between_the_import_and_the_first_call_leaves_nothing_stale(sandbox):
    total = sandbox.load()
    sandbox.set_factor(3)
    assert total(np.array([1.0, 10.0]))[0] == 22
    assert sandbox.run() == (33, "compiled")


@pytest.mark.parametrize(
    ("owner", "name", "second_run"),
    [
        (cpu.CPUTargetOptions, "_nrt", "loaded"),
        (cpu.CPUTargetOptions, "no_cpython_wrapper", "loaded"),
        (cpu.CPUTargetOptions, "no_cfunc_wrapper", "loaded"),
        (dispatcher.Dispatcher, "get_call_template", "loaded"),
        (dispatcher.Dispatcher, "_cache", "loaded"),
        (caching.NullCache, "load_overload", "loaded"),
        (compiler.CompileResult, "_reduce", "loaded"),
        (compiler.CompileResult, "_rebuild", "loaded"),
        (type(rtsys), "initialize", "loaded"),
        (codegen.JITCPUCodegen, "magic_tuple", "compiled"),
    ],
    ids=lambda value: getattr(value, "__name__", value),
)
def test_a_missing_private_name_costs_only_speed(sandbox, monkeypatch, owner, name, second_run):
    hide(monkeypatch, owner, name)
    assert [sandbox.run(), sandbox.run()] == [(22, "compiled"), (22, second_run)]
    sandbox.set_factor(3)
    assert sandbox.run() == (33, "compiled")


def test_a_missing_private_module_costs_only_speed(sandbox, monkeypatch):
    monkeypatch.delitem(sys.modules, machine_code.__name__)
    monkeypatch.setitem(sys.modules, "numba.core.caching", None)
    assert [sandbox.run(), sandbox.run()] == [(22, "compiled"), (22, "loaded")]


def test_numbas_cache_is_not_used_where_it_could_go_stale(sandbox, monkeypatch):
    hide(monkeypatch, dispatcher.Dispatcher, "_cache")
    ignoring_the_folder = caching.CacheImpl._locator_classes[1:]
    monkeypatch.setattr(caching.CacheImpl, "_locator_classes", ignoring_the_folder)
    assert sandbox.run() == (22, "compiled")
    sandbox.set_factor(3)
    assert sandbox.run() == (33, "compiled")


def test_a_later_numba_keeps_the_bitcode(sandbox, monkeypatch):
    monkeypatch.setattr(numba, "version_info", numba.version_info._replace(short=(9, 0)))
    monkeypatch.delattr(machine_code, "_without_bitcode")
    assert [sandbox.run(), sandbox.run()] == [(22, "compiled"), (22, "loaded")]


def test_a_cache_that_cannot_be_written_says_why_once(sandbox, monkeypatch, caplog):
    def full_disk(path, content):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(machine_code, "_write_whole", full_disk)
    assert [sandbox.run(), sandbox.run()] == [(22, "compiled"), (22, "compiled")]
    (line,) = caplog.messages
    assert "could not store" in line and str(sandbox.folder) in line and "No space left" in line


def test_a_damaged_entry_is_compiled_again(sandbox):
    sandbox.run()
    for path in sandbox.entries():
        content = bytearray(path.read_bytes())
        content[len(content) // 4] ^= 1
        path.write_bytes(content)
    assert [sandbox.run(), sandbox.run()] == [(22, "compiled"), (22, "loaded")]


@pytest.mark.parametrize("home", ["user", "chosen", "temporary"])
def test_a_read_only_installation_uses_its_kernels_and_compiles_others_once(sandbox, monkeypatch, home):
    sandbox.run()
    installed = sandbox.entries("__pycache__")
    forbid_writing(monkeypatch, str(sandbox.folder / "__pycache__"))
    if home == "chosen":
        monkeypatch.setenv("NUMBA_CACHE_DIR", str(sandbox.folder / home))
    if home == "temporary":
        forbid_writing(monkeypatch, str(sandbox.folder / "user"))
        (sandbox.folder / home).mkdir()
        monkeypatch.setattr(tempfile, "tempdir", str(sandbox.folder / home))
    assert [sandbox.run(), sandbox.run(int), sandbox.run(int)] == [(22, "loaded"), (22, "compiled"), (22, "loaded")]
    assert sandbox.entries("__pycache__") == installed
    assert len(sandbox.entries(home)) == 2


def test_a_temporary_folder_that_others_can_write_is_not_used(sandbox, monkeypatch):
    forbid_writing(monkeypatch, str(sandbox.folder))
    monkeypatch.setattr(tempfile, "tempdir", str(sandbox.folder))
    sandbox.forget()
    usual = kernel_cache.cache_root()
    usual.chmod(0o777)
    sandbox.forget()
    assert usual not in kernel_cache.cache_roots()
