"""`manglecore shims`: mangle's commands under their bare names, for old scripts."""

import argparse
import shlex
import sys
from pathlib import Path

import manglecore
from manglecore._runtime.files import replacing
from manglecore.cli.mangle import PURPOSES
from manglecore.errors import MangleError

_MARK = "# Written by `manglecore shims`."
_SCRIPTS = {"find_complement.sh": "complement", "trim_mask.sh": "trim"}


def main(argv: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="manglecore shims",
        description="Write mangle's commands under their bare names. They need no activated environment.",
        epilog="example:\n  manglecore shims ~/mangle-bin\n  MANGLEBINDIR=~/mangle-bin sh make_mask.sh",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("folder", metavar="DIR", type=Path, help="where to write them; it is made if need be")
    folder = parser.parse_args(argv).folder
    shims = {name: name for name in PURPOSES if name not in _SCRIPTS.values()} | _SCRIPTS
    for name in shims:
        if (folder / name).exists() and not _is_shim(folder / name):
            raise MangleError(
                f"{folder / name} exists and is not a shim, so nothing was written; choose another folder"
            )
    folder.mkdir(parents=True, exist_ok=True)
    for name, command in shims.items():
        with replacing(folder / name) as scratch:
            scratch.write_text(_shim(command), encoding="utf-8", errors="surrogateescape")
            scratch.chmod(0o755)
    print(f"Wrote {len(shims)} commands. Run old scripts with MANGLEBINDIR={shlex.quote(str(folder.resolve()))}")
    return 0


def _is_shim(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as stream:
        return _MARK.encode() in stream.read(100)


def _shim(command: str) -> str:
    """Run this interpreter and this package, whatever the caller's PATH and working directory hold."""
    home = str(Path(manglecore.__file__).parents[1])
    code = f"import sys; sys.path.append({home!r}); from manglecore.cli.main import main; sys.exit(main())"
    return f'#!/bin/sh\n{_MARK}\nexec {shlex.join([sys.executable, "-P", "-c", code, command])} "$@"\n'
