"""Load a user's weight function, and see which files it reads."""

import contextlib
import functools
import importlib
import os
import re
import sys
import threading
import traceback
import types
from collections.abc import Callable, Iterator
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from typing import Any, NamedTuple

from manglecore.config.weight import no_such_function, parsed_source, split_function
from manglecore.errors import InputError
from manglecore.weights.imports import Dependencies, is_installed, module_name

# Bytecode, the records of packages, and the hidden folders in which libraries keep settings and caches.
_NOT_DATA = re.compile(r"\.(pyc|nbi|nbc)$|\.(dist|egg)-info/|/\.")
_SYSTEM_FOLDERS = (sys.prefix, sys.base_prefix, "/dev", "/etc", "/proc", "/sys", "/usr")
_IS_RUNNING = threading.Event()
_ONE_AT_A_TIME = threading.RLock()  # the working directory is shared, and a user's code need not be thread-safe
_IMPORTED: set[str] = set()  # the user's own modules that weight functions have imported


class LoadedFiles(NamedTuple):
    code: set[Path]
    data: set[Path]


_LOADED = LoadedFiles(set(), set())


class _SourceLoader(SourceFileLoader):
    """Python trusts cached bytecode if the source has the same size and time, to the second. This never reads it."""

    def get_code(self, fullname: str) -> types.CodeType:
        return self.source_to_code(self.get_data(self.path), self.path)


class _SourceFinder:
    """Finds modules as Python does, and has the user's own loaded from their source."""

    @classmethod
    def find_spec(cls, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        spec = PathFinder.find_spec(fullname, path, target)
        if spec and isinstance(spec.loader, SourceFileLoader) and not is_installed(Path(spec.loader.path)):
            spec.loader = _SourceLoader(fullname, spec.loader.path)
        return spec


def load_function(spec: str, folder: Path) -> Callable[[Any, Any], Any]:
    """Run the file that `spec` names and return its function, which will be called from within `folder`."""
    file, name = split_function(spec)
    folder = folder.absolute()
    path = folder / Path(file).expanduser()
    module = types.ModuleType(f"manglecore_weights_{path.stem}")
    module.__file__ = str(path)
    code = compile(parsed_source(path), path, "exec")
    _forget_modules(path)
    sys.modules[module.__name__] = module  # dataclasses and pickle look for it
    try:
        with _running_in(folder, path.parent):
            exec(code, vars(module))
    except (Exception, SystemExit) as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        cause = f"loading the weight function `{name}` raised {type(error).__name__}: {error}"
        raise InputError(path, lines[-1] if lines else None, cause) from error
    function = getattr(module, name, None)
    if not callable(function):
        raise no_such_function(path, name, [key for key, value in vars(module).items() if callable(value)])

    def call(ra: Any, dec: Any) -> Any:
        with _running_in(folder, path.parent):
            return function(ra, dec)

    call.__name__ = call.__qualname__ = name
    return call


@functools.cache
def watch_files() -> LoadedFiles:
    """Return sets that gather the files which weight functions load from now on.

    Python cannot remove the hook that this adds, so it suits a job's own process and not a user's session.
    """

    def hook(event: str, details: tuple[Any, ...]) -> None:
        if not _IS_RUNNING.is_set():
            return
        if event == "exec" and (path := Path(getattr(details[0], "co_filename", ""))).is_file():
            if not is_installed(path):
                _LOADED.code.add(path.resolve())
        elif event == "open" and not isinstance(details[0], int) and not details[2] & os.O_CREAT:
            path = Path(os.fsdecode(details[0])).resolve()
            if not path.is_file() or is_installed(path):
                return
            if path.suffix == ".py":
                _LOADED.code.add(path)
            elif not _NOT_DATA.search(str(path)) and not any(map(path.is_relative_to, _SYSTEM_FOLDERS)):
                _LOADED.data.add(path)

    sys.addaudithook(hook)
    return _LOADED


def _forget_modules(path: Path) -> None:
    """Make a second build in one session see edits to the modules that a function imports."""
    beside = Dependencies([str(path.parent)])
    beside.add_file(path)
    files = {file for file in beside.files if file.is_relative_to(path.parent.resolve())}
    stems = set(map(module_name, files))
    for name, module in list(sys.modules.items()):
        if name in _IMPORTED or (name.rpartition(".")[2] in stems and _file_of(module).resolve() in files):
            del sys.modules[name]
            package, _, last = name.rpartition(".")
            getattr(sys.modules.get(package), "__dict__", {}).pop(last, None)  # or `from package import` would find it
    for record in (_IMPORTED, *_LOADED):
        record.clear()
    importlib.invalidate_caches()


def _file_of(module: object) -> Path:
    return Path(getattr(module, "__dict__", {}).get("__file__") or "")  # a lazy module acts on other attributes


@contextlib.contextmanager
def _running_in(folder: Path, modules: Path) -> Iterator[None]:
    """Let the user's code find its data and modules wherever the build was started."""
    with _ONE_AT_A_TIME, contextlib.chdir(folder):
        sys.meta_path.insert(sys.meta_path.index(PathFinder), _SourceFinder)
        before = set(sys.modules)
        sys.path.insert(0, str(modules))
        _IS_RUNNING.set()
        try:
            yield
        finally:
            _IS_RUNNING.clear()
            with contextlib.suppress(ValueError):
                sys.path.remove(str(modules))
            sys.meta_path.remove(_SourceFinder)
            for name in set(sys.modules) - before:
                if (file := _file_of(sys.modules.get(name))).is_file() and not is_installed(file):
                    _LOADED.code.add(file.resolve())
                    if file.suffix == ".py":  # a compiled extension cannot be loaded twice
                        _IMPORTED.add(name)
