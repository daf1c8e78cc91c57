"""The small JSON file in which each job records its counts and warnings. It is the last thing a job writes."""

import json
import os
from pathlib import Path
from typing import Any

from manglecore._runtime.files import PathLike, replacing
from manglecore.errors import InputError

FORMAT_VERSION = 1  # of every intermediate file

Notes = dict[str, Any]


def write_json(path: PathLike, content: Any) -> None:
    with replacing(path) as scratch:
        scratch.write_text(json.dumps(content, indent=2, allow_nan=False) + "\n")


def write_notes(path: PathLike, notes: Notes) -> None:
    write_json(path, {"format_version": FORMAT_VERSION} | notes)


def read_notes(path: PathLike) -> Notes:
    try:
        notes: Notes = json.loads(Path(path).read_bytes())
        version = notes["format_version"]
    except (ValueError, KeyError, TypeError):
        raise discarded(path, "is damaged") from None
    check_version(path, version)
    return notes


def without_folder(warning: str, folder: PathLike) -> str:
    """Spell paths as the config does, so that a build gives the same notes wherever its files lie."""
    return warning.replace(f"{folder}{os.sep}", "")


def check_version(path: PathLike, version: int) -> None:
    if version != FORMAT_VERSION:
        raise discarded(path, f"has format version {version}, not {FORMAT_VERSION}")


def discarded(path: PathLike, fault: str) -> InputError:
    """Delete an unusable intermediate, so that the next run makes it again, and return the error that says so."""
    Path(path).unlink(missing_ok=True)
    return InputError(path, None, f"this intermediate file {fault}, and has been deleted; run the build again")
