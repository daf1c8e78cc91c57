"""A key that changes when a weight function's code or data does. Nothing here is slow to import."""

import contextlib
import json
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from manglecore._runtime.hashes import file_digest, key_of
from manglecore.config.load import Config
from manglecore.config.weight import split_function
from manglecore.weights.imports import Dependencies, module_name
from manglecore.weights.user_function import load_function, watch_files


class FunctionInputs(NamedTuple):
    key: str  # free of paths, times and comments
    code: list[Path]  # the function's file, and the user's own modules that it imports
    data: list[Path]


def function_inputs(config: Config, digest: Callable[[Path], str] = file_digest) -> FunctionInputs:
    """Find all that a config's weight function depends on. `digest` hashes the files under `data`.

    Import statements are followed without running anything. If the code may also edit `sys.path` or import by name,
    it is run in another process, to see what it loads. A file that does not exist yet is left out of the key.
    """
    assert config.weight and config.weight.function
    file, name = split_function(config.weight.function)
    path = config.locate(file)
    code = _dependencies([path], [str(path.parent), *sys.path])
    if code.may_be_incomplete:
        loaded, search_path = _traced(config.weight.function, config.folder)
        code = _dependencies([path, *map(Path, loaded)], [str(path.parent), *search_path, *sys.path])
    data = [config.locate(file) for file in config.matching(config.weight.data)]
    content = [
        name,
        sorted((module_name(source), hashed) for source, hashed in code.files.items()),
        sorted(code.versions.items()),
        [(file.name, digest(file)) for file in data if file.is_file()],
    ]
    return FunctionInputs(key_of(content), sorted(code.files), data)


def _dependencies(files: list[Path], search_path: list[str]) -> Dependencies:
    dependencies = Dependencies(search_path)
    for file in filter(Path.is_file, files):
        dependencies.add_file(file)
    return dependencies


def _traced(spec: str, folder: Path) -> tuple[list[str], list[str]]:
    """Return the files that a function loads in a fresh process, and the search path that it leaves there."""
    with tempfile.TemporaryDirectory() as scratch:
        report = Path(scratch, "report.json")
        start = f"import sys; sys.path[:] = {[str(Path(entry).absolute()) for entry in sys.path]!r}"
        program = f"{start}; from {__name__} import _trace; _trace(*sys.argv[1:])"
        # `manglecore run` has quoted a path with spaces, for Snakemake's shell commands.
        python = sys.executable if Path(sys.executable).exists() else shlex.split(sys.executable)[0]
        command = [python, "-B", "-c", program, spec, str(folder), str(report)]
        subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, check=False)
        loaded, search_path = json.loads(report.read_text()) if report.exists() else ([], [])
    return loaded, search_path


def _trace(spec: str, folder: str, report: str) -> None:
    import numpy as np

    loaded = watch_files()
    # The job that weighs will report a failure. The files loaded before it are tracked, since the fix lies in them.
    with contextlib.suppress(Exception, SystemExit):
        load_function(spec, Path(folder))(np.empty(0), np.empty(0))  # the call reaches imports inside the function
    search_path = [str(Path(folder, entry)) for entry in sys.path]
    Path(report).write_text(json.dumps([sorted(map(str, loaded.code)), search_path]))
