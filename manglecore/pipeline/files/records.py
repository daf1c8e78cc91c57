"""A job's *record*: a small JSON file of its counts and warnings, and the last thing that it writes."""

import json
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from manglecore._runtime.files import PathLike, replacing
from manglecore._runtime.hashes import file_digest, key_of
from manglecore.errors import InputError
from manglecore.pipeline.files.digests import FileState

if TYPE_CHECKING:
    from manglecore.config.load import Config

FORMAT_VERSION = 3  # of every intermediate file

Record = dict[str, Any]


def write_json(path: PathLike, content: Any) -> None:
    with replacing(path) as scratch:
        scratch.write_text(json.dumps(content, indent=2, allow_nan=False) + "\n")


def write_record(path: PathLike, record: Record, warnings: Iterable[str] = ()) -> None:
    content = {"format_version": FORMAT_VERSION} | record | {"warnings": sorted(warnings)}
    write_json(path, content | {"checksum": key_of(content)})


def parse_record(path: PathLike) -> Record:
    """Read a record, or raise a ValueError that says what is wrong with it."""
    try:
        record: Record = json.loads(Path(path).read_bytes())
        version, content = record["format_version"], {key: record[key] for key in record if key != "checksum"}
    except (ValueError, KeyError, TypeError):
        raise ValueError("is damaged") from None
    if version != FORMAT_VERSION:
        raise ValueError(_other_version(version))
    if record.get("checksum") != key_of(content):
        raise ValueError("is damaged")
    return record


def read_record(path: PathLike) -> Record:
    """Read a record that the build needs. One that cannot be used is deleted, so that the next run makes it again."""
    try:
        return parse_record(path)
    except ValueError as error:
        raise discarded(path, str(error)) from None


def write_digest(path: PathLike) -> None:
    """Put a record of its hash beside an intermediate whose format has no checksum."""
    write_record(f"{path}.json", {"sha256": file_digest(Path(path))})


def checked_digest(path: PathLike) -> str:
    """Return the hash that `write_digest` noted, once it is seen that the file still has it."""
    digest = file_digest(Path(path))
    with suppress(FileNotFoundError, ValueError):
        if parse_record(f"{path}.json")["sha256"] == digest:
            return digest
    raise discarded(path, "is damaged")


def remove_others(folder: Path, kept: Iterable[PathLike]) -> None:
    """Delete all that a folder of intermediates holds, but for some files and the records of their hashes."""
    names = {Path(path).name for path in kept}
    for path in folder.glob("*"):
        if path.name not in names and path.name.removesuffix(".json") not in names:
            remove(path)


def remove(path: Path) -> None:
    """Delete a file or a folder, if it is there."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


@contextmanager
def reading(config: "Config", paths: Iterable[Path], warnings: list[str]) -> Iterator[dict[str, FileState]]:
    """Yield the state of some of the user's files, by their names in the config. They must not change in the block.

    The job's `warnings` are afterwards made to name files in the same way, as they outlive a move of the project.
    """
    from manglecore.config.header_paths import header_paths

    images = header_paths(config)
    states = {path: FileState.of(path, only_headers=path in images) for path in dict.fromkeys(paths)}
    yield {as_in_config(config, str(path)): state for path, state in states.items()}
    for path, state in states.items():
        state.check_unchanged(path)
    warnings[:] = [as_in_config(config, text) for text in warnings]


def as_in_config(config: "Config", text: str) -> str:
    """Spell the paths in a text from the config's folder."""
    return text.replace(f"{config.folder}{os.sep}", "")


def check_version(path: PathLike, version: int) -> None:
    if version != FORMAT_VERSION:
        raise discarded(path, _other_version(version))


def _other_version(version: int) -> str:
    return f"has format version {version}, not {FORMAT_VERSION}"


def discarded(path: PathLike, defect: str) -> InputError:
    """Delete an unusable intermediate, so that the next run makes it again, and return the error that says so."""
    Path(path).unlink(missing_ok=True)
    return InputError(path, None, f"this intermediate file {defect}, and has been deleted; run the build again")
