"""A survey's results folder: publishing products as one set, keeping two builds apart, and pruning."""

import contextlib
import errno
import fcntl
import filecmp
import json
import os
import shutil
from pathlib import Path
from typing import IO, Any

from manglecore.errors import InputError, MangleError
from manglecore.pipeline.notes import read_notes, write_notes

RESULTS = Path("results")
LOCK = Path("work", "lock")
SUMMARY = "summary.json"
INCOMPLETE = "INCOMPLETE"
_INCOMPLETE_TEXT = "A build stopped while replacing the files below, so they may not match. Run it again to finish."
_MANIFEST = Path("work", "manifest.json")


def lock(folder: Path) -> IO[bytes]:
    """Hold a results folder until the returned file is closed. The lock dies with its process, however that ends."""
    (folder / "work").mkdir(parents=True, exist_ok=True)
    file = (folder / LOCK).open("ab")
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        # Some cluster file systems have no locks. Names made from content keep two builds right, if wasteful.
        if error.errno in (errno.EAGAIN, errno.EACCES):
            file.close()
            raise MangleError(f"another build is running in {folder}; wait for it, or stop it") from None
    return file


def publish(staged: list[str], folder: Path, key: str, in_use: list[str], published: str) -> None:
    """Replace the folder's products by the given files.

    All that can fail for want of space comes first, and the rest is renaming. Products are copies, not links, so that
    editing one cannot spoil a later build.
    """
    products = [Path(path) for path in staged]
    names = [product.name for product in products]
    obsolete = _published_names(folder).difference(names)
    changed = [product for product in products if not _same_bytes(product, folder / product.name)]
    scratch = folder / "work" / f".partial-{os.getpid()}"
    scratch.mkdir(exist_ok=True)
    try:
        for product in changed:
            shutil.copyfile(product, scratch / product.name)
        (scratch / INCOMPLETE).write_text("\n".join([_INCOMPLETE_TEXT, *names, *sorted(obsolete)]) + "\n")
        states = {
            product.name: _state((scratch if product in changed else folder) / product.name) for product in products
        }
        used = [Path(path).relative_to(folder).as_posix() for path in in_use]
        write_notes(scratch / _MANIFEST.name, {"key": key, "products": states, "in_use": used})
        for name in [INCOMPLETE, *(product.name for product in changed)]:
            with (scratch / name).open("rb") as file:
                os.fsync(file.fileno())

        os.replace(scratch / INCOMPLETE, folder / INCOMPLETE)
        for name in obsolete:
            (folder / name).unlink(missing_ok=True)
        for product in changed:
            os.replace(scratch / product.name, folder / product.name)
        os.replace(scratch / _MANIFEST.name, folder / _MANIFEST)
        (folder / INCOMPLETE).unlink()
    finally:
        shutil.rmtree(scratch)
    Path(published).touch()


def is_published(folder: Path, key: str) -> bool:
    """Say whether the folder holds the products of the build with this key, untouched."""
    try:
        manifest = read_notes(folder / _MANIFEST)
        untouched = all(_state(folder / name) == state for name, state in manifest["products"].items())
    except (OSError, InputError):
        return False
    return bool(manifest["key"] == key and untouched and not (folder / INCOMPLETE).exists())


def read_summary(folder: Path) -> dict[str, Any]:
    return dict(json.loads((folder / SUMMARY).read_bytes()))


def unused_files(folder: Path, everything: bool = False) -> list[Path]:
    """List the logs, and the intermediates that the published products do not use; or else every intermediate."""
    kept = {folder / LOCK}
    if not everything:
        if not (folder / _MANIFEST).exists():
            raise InputError(folder, None, "no build has finished here; use --all to delete every intermediate")
        kept.update(folder / path for path in read_notes(folder / _MANIFEST)["in_use"])
        kept.update(path for path in (folder / "work").iterdir() if path.is_file())
    files = [path for top in ("work", "logs") for path in sorted((folder / top).rglob("*")) if path.is_file()]
    return [path for path in files if path.name.startswith(".partial-") or kept.isdisjoint([path, *path.parents])]


def delete_files(folder: Path, files: list[Path]) -> None:
    """Delete intermediates, and the folders that this leaves empty."""
    for path in files:
        path.unlink()
    for top in ("work", "logs"):
        for path in sorted((folder / top).rglob("*"), reverse=True):
            if path.is_dir() and not any(path.iterdir()):
                path.rmdir()


def _published_names(folder: Path) -> set[str]:
    """Return the products that earlier builds put here. Any other file is the user's, and is left alone."""
    names = set()
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        names.update(read_summary(folder)["products"])
    with contextlib.suppress(OSError, InputError):
        names.update(read_notes(folder / _MANIFEST)["products"])
    with contextlib.suppress(OSError):
        names.update((folder / INCOMPLETE).read_text().splitlines()[1:])
    return names.intersection(path.name for path in folder.iterdir())


def _state(path: Path) -> list[int]:
    status = path.stat()
    return [status.st_size, status.st_mtime_ns]


def _same_bytes(first: Path, second: Path) -> bool:
    return second.is_file() and filecmp.cmp(first, second, shallow=False)
