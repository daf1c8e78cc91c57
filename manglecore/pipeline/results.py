"""A survey's results folder: replacing its products, keeping two builds apart, and pruning."""

import contextlib
import errno
import fcntl
import json
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

from manglecore._runtime.files import SCRATCH_PREFIX, PathLike, check_writable
from manglecore._runtime.threads import ordered_map
from manglecore.errors import InputError, MangleError
from manglecore.pipeline.files.digests import FileState, file_digest
from manglecore.pipeline.files.plan import Plan
from manglecore.pipeline.files.records import Record, forget_other_settings, read_record, write_record

RESULTS = Path("results")
LOCK = Path("work", "lock")
SUMMARY = "summary.json"
INCOMPLETE = "INCOMPLETE"
_COARSEST_TICK = 2  # seconds, of a file system's clock
_INCOMPLETE_TEXT = "The files below are newer than summary.json, and may not match the rest. Run the build to finish."


def lock(folder: Path) -> IO[bytes]:
    """Hold a results folder until the returned file is closed. The lock dies with its process, however that ends."""
    (folder / "work").mkdir(parents=True, exist_ok=True)
    file = (folder / LOCK).open("ab")
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):  # any other error means that the file system has no locks
            file.close()
            raise MangleError(f"another build is running in {folder}; wait for it, or stop it") from None
    return file


@contextlib.contextmanager
def publishing(output: Any, warnings: list[str], inputs: Mapping[str, FileState] | None = None) -> Iterator[Path]:
    """Yield a scratch folder in which to write a rule's products, by their names. They then replace the old ones.

    `output` is the rule's: its `record`, and the products. Until the block succeeds, the old products are untouched.
    `inputs` are any files of the user's that the rule read.
    """
    record, products = Path(output.record), [Path(path) for path in output if path != output.record]
    with tempfile.TemporaryDirectory(prefix=SCRATCH_PREFIX, dir=record.parents[1]) as name:
        scratch = Path(name)
        yield scratch
        made = [scratch / product.name for product in products]
        digests = dict(zip((path.name for path in made), ordered_map(file_digest, made, len(made)), strict=True))
        sizes = {path.name: path.stat().st_size for path in made}
        forget_other_settings(record)
        with (record.parents[2] / INCOMPLETE).open("a") as marker:
            print(*[_INCOMPLETE_TEXT] * (marker.tell() == 0), *digests, sep="\n", file=marker)
        for path, product in zip(made, products, strict=True):
            os.replace(path, product)
    read = {name: state.sha256 for name, state in (inputs or {}).items()}
    write_record(record, {"products": digests, "sizes": sizes, "inputs": read}, warnings)


def edited_products(record_path: Path) -> list[str]:
    """Return the products of a record that are no longer what their rule wrote."""
    record, written = read_record(record_path), record_path.stat().st_ctime
    edited = []
    for name, digest in record["products"].items():
        path = record_path.parents[2] / name
        if not path.is_file() or path.stat().st_size != record["sizes"][name]:
            edited.append(name)
        # Snakemake touches a job's outputs together. Only a product that has changed since is hashed again.
        elif path.stat().st_ctime > written + 0.1 and file_digest(path) != digest:
            edited.append(name)
    return edited


def prepare_folder(folder: Path) -> None:
    """Check that a results folder can be written, and forget any product that has been edited, to make it again."""
    folder.mkdir(parents=True, exist_ok=True)
    check_writable(folder / INCOMPLETE)
    for record in (folder / "work" / "products").glob("*.json"):
        with contextlib.suppress(InputError):  # a damaged record has been deleted already
            if edited_products(record):
                record.unlink()


def mark_as_old(plan: Any, products: Sequence[Any], scripts: Path) -> None:
    """Date the outputs of each rule that has no record for the present settings before its script, so that it runs.

    `rule all` asks for the records. If only a product is asked for, as by a user's own rule, Snakemake misses a change
    in two cases: it compares no params of a job with a newly named output, and it notes a failed job as done.
    """
    if not os.path.exists(plan.sources) and any(os.path.exists(path) for output in products for path in output):
        Path(plan.sources).parent.mkdir(exist_ok=True)
        Path(plan.sources).touch()  # a job that has no outputs at all is not run for the sake of a product that exists
    stale = [path for output in [plan, *products] if not os.path.exists(output.record) for path in output]
    earlier = min(script.stat().st_mtime for script in scripts.glob("*.py")) - _COARSEST_TICK
    for path in stale:
        with contextlib.suppress(FileNotFoundError):
            os.utime(path, (os.stat(path).st_atime, min(earlier, os.stat(path).st_mtime)))


def product_records(paths: Iterable[PathLike]) -> list[Record]:
    """Read the records of some products, which must still be what their rules wrote."""
    for path in map(Path, paths):
        if edited := edited_products(path):
            path.unlink()
            raise InputError(path.parents[2] / edited[0], None, "this product was edited; run again to make it afresh")
    return [read_record(path) for path in paths]


def product_names(folder: Path) -> set[str]:
    """Return the products that builds have put here. Any other file is the user's, and is left alone."""
    names = set()
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        names.update(read_summary(folder)["products"])
    with contextlib.suppress(OSError):
        names.update((folder / INCOMPLETE).read_text().splitlines()[1:])
    return names.intersection(path.name for path in folder.iterdir())


def complete(folder: Path, dropped: Iterable[str], records: Sequence[PathLike]) -> None:
    """Delete the products that the config no longer asks for, and all records but some. The set is then whole."""
    _remove_others(folder / "work" / "products", records)
    for name in dropped:
        (folder / name).unlink()
    (folder / INCOMPLETE).unlink()


def read_summary(folder: Path) -> dict[str, Any]:
    return dict(json.loads((folder / SUMMARY).read_bytes()))


def remove_old_readings(work: Path, used: Sequence[PathLike]) -> None:
    """Delete the polygons and weights that were read from earlier states of the files: they may be very large."""
    for rule in ("ingest", "snap", "prepare_weights"):
        _remove_others(work / rule, used)


def _remove_others(folder: Path, kept: Iterable[PathLike]) -> None:
    stems = {Path(path).name.partition(".")[0] for path in kept}
    for path in folder.glob("*"):
        if path.name.partition(".")[0] not in stems:
            shutil.rmtree(path) if path.is_dir() else path.unlink()


def unused_files(folder: Path, everything: bool = False) -> list[Path]:
    """List the logs, and the intermediates that the latest plan does not use; or else every intermediate."""
    work = folder / "work"
    files = [path for top in ("work", "logs") for path in sorted((folder / top).rglob("*")) if path.is_file()]
    if everything:
        return [path for path in files if path != folder / LOCK]
    if not (work / "plan.json").exists():
        raise InputError(folder, None, "this version has planned no build here; use --all to delete every intermediate")
    plan = Plan.read(work / "plan.json")
    stems = {*plan.groups, *(stem for shard in plan.shards.values() for stem in (shard.name, shard.stem))}

    def is_used(path: Path) -> bool:
        rule, *rest = path.relative_to(folder).parts[1:]
        if not path.is_relative_to(work) or any(part.startswith(SCRATCH_PREFIX) for part in path.parts):
            return False
        if not rest or rule in ("ingest", "snap", "plan", "prepare_weights", "picture", "products"):
            return len(rest) <= 1 or rest[0] == "shards"  # those rules delete their own old files
        parts = rest[0].split(".")
        return (
            len(rest) == 1 and (parts[0] if rule in ("balkanize", "harmonize_part") else ".".join(parts[:2])) in stems
        )

    return [path for path in files if not is_used(path)]


def delete_files(folder: Path, files: list[Path]) -> None:
    """Delete intermediates, and the folders that this leaves empty."""
    for path in files:
        path.unlink()
    for top in ("work", "logs"):
        for path in sorted((folder / top).rglob("*"), reverse=True):
            if path.is_dir() and not any(path.iterdir()):
                path.rmdir()
