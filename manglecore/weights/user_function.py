"""Load a user's weight function, and find the source files that it depends on."""

import ast
import contextlib
import difflib
import os
import re
import sys
import threading
import traceback
import types
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from manglecore.errors import InputError, MangleError

WeightFunction = Callable[[Any, Any], Any]

# Code, the records of installed packages, and the hidden folders in which libraries keep their settings and caches.
_NOT_DATA = re.compile(r"\.(py|pyc|nbi|nbc)$|/site-packages/|\.(dist|egg)-info/|/\.")
_IS_RUNNING = threading.Event()
_ONE_AT_A_TIME = threading.RLock()  # the working directory is shared, and a user's code need not be thread-safe


def split_function(spec: str) -> tuple[str, str]:
    """Split "weights.py:completeness" into the file and the function's name."""
    file, _, name = spec.rpartition(":")
    if not file.strip() or not name.strip().isidentifier():
        raise MangleError(f"`{spec}` does not name a function; write it as file.py:function")
    return file.strip(), name.strip()


def load_function(spec: str, folder: Path) -> WeightFunction:
    """Run the file that `spec` names and return its function, which will be called from within `folder`."""
    file, name = split_function(spec)
    folder = folder.absolute()
    path = folder / Path(file).expanduser()
    module = types.ModuleType(f"manglecore_weights_{path.stem}")
    module.__file__ = str(path)
    code = compile(_parsed(path), path, "exec")
    # A second build in one session must see edits to the modules beside the file.
    beside = set(local_sources(path))
    for loaded, old in list(sys.modules.items()):
        if loaded != "__main__" and Path(getattr(old, "__dict__", {}).get("__file__") or "") in beside:
            del sys.modules[loaded]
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
        raise _no_such_function(path, name, [key for key, value in vars(module).items() if callable(value)])

    def call(ra: Any, dec: Any) -> Any:
        with _running_in(folder, path.parent):
            return function(ra, dec)

    call.__name__ = call.__qualname__ = name
    return call


def check_function(path: Path, name: str) -> None:
    """Check, without running it, that a file is valid Python and may define `name`."""
    nodes = list(ast.walk(_parsed(path)))
    functions = [node.name for node in nodes if isinstance(node, ast.FunctionDef | ast.ClassDef)]
    imported = [node.asname or node.name for node in nodes if isinstance(node, ast.alias)]
    variables = [node.id for node in nodes if isinstance(node, ast.Name)]
    if name not in functions + imported + variables and "*" not in imported:
        raise _no_such_function(path, name, functions)


def local_sources(path: Path) -> dict[Path, str]:
    """Return the code, without comments or layout, of a file and of all that it imports from its own folder."""
    sources: dict[Path, str] = {}
    waiting = [path]
    while waiting:
        source = waiting.pop()
        if source in sources:
            continue
        tree = _parsed(source)
        sources[source] = ast.dump(tree)
        modules = [alias.name for node in ast.walk(tree) if isinstance(node, ast.Import) for alias in node.names]
        modules += [node.module for node in ast.walk(tree) if isinstance(node, ast.ImportFrom) and node.module]
        for top in {module.partition(".")[0] for module in modules} - {"manglecore"}:
            waiting += [*path.parent.glob(f"{top}.py"), *(path.parent / top).rglob("*.py")]
    return dict(sorted(sources.items()))


def watch_reads() -> set[Path]:
    """Return a set that gathers the data files which a user's code opens from now on. This cannot be undone."""
    opened: set[Path] = set()
    software = (sys.prefix, sys.base_prefix, "/dev", "/etc", "/proc", "/sys", "/usr")

    def hook(event: str, details: tuple[Any, ...]) -> None:
        if event == "open" and _IS_RUNNING.is_set() and not isinstance(details[0], int) and not details[2] & os.O_CREAT:
            path = Path(os.fsdecode(details[0])).resolve()
            if path.is_file() and not _NOT_DATA.search(str(path)) and not any(map(path.is_relative_to, software)):
                opened.add(path)

    sys.addaudithook(hook)
    return opened


def _parsed(path: Path) -> ast.Module:
    try:
        return ast.parse(path.read_bytes(), path)
    except (SyntaxError, ValueError) as error:
        cause = f"this is not valid Python: {getattr(error, 'msg', error)}"
        raise InputError(path, getattr(error, "lineno", None), cause) from None


def _no_such_function(path: Path, name: str, functions: list[str]) -> InputError:
    nearest = difflib.get_close_matches(name, functions, n=1, cutoff=0)
    advice = f"; did you mean `{nearest[0]}`?" if nearest else ""
    return InputError(path, None, f"there is no function `{name}`{advice}")


@contextlib.contextmanager
def _running_in(folder: Path, modules: Path) -> Iterator[None]:
    """Let the user's code find its data and modules wherever the build was started."""
    with _ONE_AT_A_TIME, contextlib.chdir(folder):
        # Python trusts cached bytecode if the source has the same size and the same time to the second.
        usual, sys.dont_write_bytecode = sys.dont_write_bytecode, True
        sys.path.insert(0, str(modules))
        _IS_RUNNING.set()
        try:
            yield
        finally:
            _IS_RUNNING.clear()
            sys.path.remove(str(modules))
            sys.dont_write_bytecode = usual
