"""The frame around the script of each product: it fills the job's folder, and notes the hash of every file there."""

import contextlib
import errno
import os
import shutil
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from manglecore._runtime.files import SCRATCH_PREFIX, PathLike
from manglecore._runtime.hashes import file_digest, key_of
from manglecore._runtime.threads import ordered_map
from manglecore.errors import InputError
from manglecore.pipeline.files.records import (
    Record,
    checked_digest,
    read_record,
    reading,
    remove,
    remove_others,
    write_record,
)
from manglecore.pipeline.job_log import job_log

# Writes a job's files in the folder that it is given, and may return more entries for the job's record.
Writer = Callable[[Path], Record | None]

_NO_LINK = (errno.EXDEV, errno.EPERM, errno.EACCES, errno.EMLINK, errno.ENOTSUP, errno.ENOSYS)
JOB_RECORD = "record.json"


@dataclass(frozen=True)
class ProductJob:
    """One of the jobs that `product_jobs` lists."""

    rule: str
    name: str  # of its folder
    settings_key: str  # hashes its own settings and the code, but not the mask
    products: Sequence[str]  # the files that are published from its folder
    files: Sequence[Path]  # those of the user's that it reads itself

    @property
    def folder(self) -> str:
        """Its place within work/."""
        return f"products/{self.rule}/{self.name}"

    @property
    def record(self) -> str:
        return f"{self.folder}/{JOB_RECORD}"


def make_products(snakemake: Any, write: Writer) -> None:
    """Run a product's job. Its rule gives the `ProductJob` as the param `job`, and `survey` if it reads a user's file.

    The inputs `mask`, `records` and `parts` must stand for all else that `write` reads. If they and the user's files
    have the content that an earlier folder was made from, as after an edit to a comment, its files are taken over.
    """
    job, record_path = snakemake.params.job, Path(snakemake.output.record)
    folder, parts = record_path.parent, snakemake.input.get("parts") or []
    with job_log(snakemake) as warnings:
        with contextlib.ExitStack() as stack:
            files = stack.enter_context(reading(snakemake.params.survey, job.files, warnings)) if job.files else {}
            records = [*filter(None, [snakemake.input.get("mask")]), *(snakemake.input.get("records") or [])]
            made_from = {os.path.relpath(path, folder): read_record(path)["checksum"] for path in records}
            content_key = key_of(
                job.settings_key,
                list(made_from.values()),
                list(ordered_map(checked_digest, parts, snakemake.threads)),
                [state.sha256 for state in files.values()],
            )
            record = _taken_over(record_path, content_key, warnings) or _written(folder, write, snakemake.threads)
        write_record(
            record_path, record | {"content_key": content_key, "made_from": made_from, "files": files}, warnings
        )
        remove_others(folder.parent, [folder])
        if parts:
            remove_others(Path(parts[0]).parent, parts)


def _written(folder: Path, write: Writer, threads: int) -> Record:
    remove_others(folder, [])  # what a job that was killed has left
    extra = write(folder) or {}
    paths = sorted(path for path in folder.rglob("*") if path.is_file())
    digests = ordered_map(file_digest, paths, threads)
    return extra | {"sha256": {path.relative_to(folder).as_posix(): next(digests) for path in paths}}


def _taken_over(record_path: Path, content_key: str, warnings: list[str]) -> Record | None:
    """Link the files of an earlier job that had the same content to work on, and return its record."""
    for earlier in record_path.parents[1].glob(f"*/{record_path.name}"):
        with contextlib.suppress(InputError):  # a damaged one is of no use
            record = read_record(earlier)
            if record["content_key"] != content_key:
                continue
            for name in record["sha256"]:
                link_or_copy(made_file(earlier, name), record_path.parent / name)
            warnings += record.pop("warnings")
            del record["checksum"]
            return record
    return None


def forget_outdated(records: Iterable[PathLike]) -> list[Path]:
    """Delete the folders of those jobs whose inputs have since been made again differently, and return them.

    A forced rule can do that without changing any name, if the run stops short of these jobs.
    """

    def is_outdated(record_path: Path) -> bool:
        made_from = read_record(record_path)["made_from"] if record_path.exists() else {}
        inputs = {Path(os.path.normpath(record_path.parent / name)): made_from[name] for name in made_from}
        return any(path.exists() and read_record(path)["checksum"] != inputs[path] for path in inputs)

    outdated = [Path(path).parent for path in records if is_outdated(Path(path))]
    for folder in outdated:
        remove(folder)
    return outdated


def made_file(record_path: PathLike, name: str) -> Path:
    """Return a file or folder that a product's job made, once it is seen to be as it was written."""
    folder = Path(record_path).parent
    for file, digest in digests_within(read_record(record_path), name).items():
        if not (folder / file).is_file() or file_digest(folder / file) != digest:
            remove(folder)
            cause = "this product was edited or damaged; run the build again to make it afresh"
            raise InputError(folder / file, None, cause)
    return folder / name


def digests_within(record: Record, name: str) -> dict[str, str]:
    """Return the hash of a product that is one file, or of each file of one that is a folder."""
    return {file: digest for file, digest in record["sha256"].items() if Path(file).is_relative_to(name)}


def link_or_copy(source: Path, target: Path) -> None:
    """Make `target` a second name of `source` or, where that cannot be, a copy. It appears whole or not at all."""
    target.parent.mkdir(exist_ok=True)
    scratch = target.with_name(f"{SCRATCH_PREFIX}{os.getpid()}-{target.name}")
    try:
        if not _linked(source, scratch):
            shutil.copyfile(source, scratch)
        os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)


def _linked(source: Path, target: Path) -> bool:
    if not os.access(source, os.W_OK):  # a colleague's file, which Snakemake could not touch as a job's output
        return False
    try:
        os.link(source, target)
    except OSError as error:
        if error.errno not in _NO_LINK:
            raise
        return False
    return True
