"""The intermediates in a survey's results folder: keeping two builds apart, and pruning."""

import errno
import fcntl
import os
from pathlib import Path
from typing import IO

from manglecore._runtime.files import SCRATCH_PREFIX
from manglecore.errors import InputError, MangleError
from manglecore.pipeline.files.plan import Plan

RESULTS = Path("results")
LOCK = Path("work", "lock")

# These folders of work/ hold no old files, as their rules delete those themselves. Each is given with the depth at
# which its files lie; any at another depth are an earlier release's.
_SELF_CLEANING = {
    "count_randoms": 1,
    "ingest": 1,
    "snap": 1,
    "prepare_weights": 1,
    "plan": 1,
    "done": 1,
    "picture_cache": 1,
}
_SHARD_RULES = ("weight", "unify", "verify", "maps_part")


def lock(folder: Path) -> IO[bytes]:
    """Hold a results folder until the returned file is closed. The lock dies with its process, however that ends."""
    (folder / "work").mkdir(parents=True, exist_ok=True)
    path = folder / LOCK
    is_a_colleagues = path.exists() and not os.access(path, os.W_OK)
    file = path.open("rb" if is_a_colleagues else "ab")
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):  # any other error means that the file system has no locks
            file.close()
            raise MangleError(f"another build is running in {folder}; wait for it, or stop it") from None
    return file


def unused_files(folder: Path, everything: bool = False) -> list[Path]:
    """List the logs, and the intermediates that the latest plan does not use; or else every intermediate."""
    work = folder / "work"
    files = [path for top in ("work", "logs") for path in sorted((folder / top).rglob("*")) if path.is_file()]
    if everything:
        return [path for path in files if path != folder / LOCK]
    if not Plan.is_readable(work / "plan.json"):
        raise InputError(folder, None, "this version has planned no build here; use --all to delete every intermediate")
    plan = Plan.read(work / "plan.json")

    def is_used(path: Path) -> bool:
        if not path.is_relative_to(work) or any(part.startswith(SCRATCH_PREFIX) for part in path.parts):
            return False
        rule, *rest = path.relative_to(work).parts
        if not rest or rule in _SELF_CLEANING:
            return len(rest) == _SELF_CLEANING.get(rule, 0)
        if rule == "products":
            return len(rest) > 1
        name, _, variant = rest[0].partition(".")
        if rule in _SHARD_RULES:
            return name in plan.shards and variant.startswith(plan.shards[name].variant)
        return name in plan.shards or name in plan.groups

    return [path for path in files if not is_used(path)]


def delete_files(folder: Path, files: list[Path]) -> None:
    """Delete intermediates, and the folders that this leaves empty."""
    for path in files:
        path.unlink()
    for top in ("work", "logs"):
        for path in sorted((folder / top).rglob("*"), reverse=True):
            if path.is_dir() and not any(path.iterdir()):
                path.rmdir()
