"""A job's *record*: a small JSON file of its counts and warnings, and the last thing that it writes."""

import json
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from manglecore._runtime.files import PathLike, replacing
from manglecore.errors import InputError
from manglecore.pipeline.files.digests import FileState

if TYPE_CHECKING:
    from manglecore.config.load import Config

FORMAT_VERSION = 2  # of every intermediate file

Record = dict[str, Any]


def write_json(path: PathLike, content: Any) -> None:
    with replacing(path) as scratch:
        scratch.write_text(json.dumps(content, indent=2, allow_nan=False) + "\n")


def write_record(path: PathLike, record: Record, warnings: Iterable[str] = ()) -> None:
    write_json(path, {"format_version": FORMAT_VERSION} | record | {"warnings": sorted(warnings)})


def read_record(path: PathLike) -> Record:
    try:
        record: Record = json.loads(Path(path).read_bytes())
        version = record["format_version"]
    except (ValueError, KeyError, TypeError):
        raise discarded(path, "is damaged") from None
    check_version(path, version)
    return record


def forget_other_settings(record: PathLike) -> None:
    """Delete a rule's records but this one, `{rule}-{key}.json`, so that a return to their settings runs it again."""
    path = Path(record)
    for other in path.parent.glob(f"{path.name.partition('-')[0]}-*.json"):
        if other != path:
            other.unlink(missing_ok=True)


@contextmanager
def reading(config: "Config", paths: Iterable[Path]) -> Iterator[dict[str, FileState]]:
    """Yield the state of some of the user's files, by their names in the config. They must not change in the block."""
    states = {path: FileState.of(path) for path in dict.fromkeys(paths)}
    folder = config.folder
    yield {str(path.relative_to(folder) if path.is_relative_to(folder) else path): states[path] for path in states}
    for path, state in states.items():
        state.check_unchanged(path)


def check_version(path: PathLike, version: int) -> None:
    if version != FORMAT_VERSION:
        raise discarded(path, f"has format version {version}, not {FORMAT_VERSION}")


def discarded(path: PathLike, fault: str) -> InputError:
    """Delete an unusable intermediate, so that the next run makes it again, and return the error that says so."""
    Path(path).unlink(missing_ok=True)
    return InputError(path, None, f"this intermediate file {fault}, and has been deleted; run the build again")
