"""Put finished products from work/products/ into the results folder, and keep account of whether the set is whole.

No job that computes has a published file as its output, so one that fails can harm none of them.
"""

import contextlib
import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from manglecore._runtime.files import PathLike
from manglecore._runtime.hashes import file_digest, key_of
from manglecore.errors import InputError
from manglecore.pipeline.files.digests import stamp
from manglecore.pipeline.files.records import parse_record, read_record, remove, remove_others, write_record
from manglecore.pipeline.making import digests_within, link_or_copy, made_file

SUMMARY = "summary.json"
INCOMPLETE = "INCOMPLETE"
RECEIPTS = Path("work", "done")  # holds an empty file that is named by the build whose products are all in place

_INCOMPLETE_TEXT = "The files below are newer than summary.json, and may not match the rest. Run the build to finish."
_STAMPS = Path("work", "published.json")

Products = Sequence[tuple[PathLike, str]]  # each product's name, after the record of the job that made it


class Results:
    """A survey's results folder."""

    def __init__(self, folder: PathLike) -> None:
        self.folder = Path(folder)
        # The hash and stamp of each published file, which save hashing it again while it is untouched.
        self._known: dict[str, list[Any]] = {}
        with contextlib.suppress(OSError, ValueError):
            self._known = parse_record(self.folder / _STAMPS)["files"]

    def summary(self) -> dict[str, Any]:
        """Return the content of summary.json, or nothing if there is none to read."""
        try:
            return dict(json.loads((self.folder / SUMMARY).read_bytes()))
        except (OSError, ValueError, TypeError):
            return {}

    def has(self, record_path: PathLike, name: str) -> bool:
        """Say whether a product is in place, as its job made it."""
        digests = digests_within(read_record(record_path), name)
        parts = {path.relative_to(self.folder).as_posix() for path in (self.folder / name).glob("*.parquet")}
        return parts <= digests.keys() and all(self._has_file(file, digest) for file, digest in digests.items())

    def publish(self, record_path: PathLike, name: str) -> None:
        """Put one product in place."""
        digests = digests_within(read_record(record_path), name)
        source = made_file(record_path, name)
        remove_others(self.folder / RECEIPTS, [])
        if not digests.items() <= self.summary().get("product_sha256", {}).items():
            self._mark_incomplete([name])
        # A folder's index, whose name starts with an underscore, is replaced after its parts.
        for file in sorted(digests, key=lambda file: Path(file).name.startswith("_")):
            if not self._has_file(file, digests[file]):
                link_or_copy(source.parent / file, self.folder / file)
                self._known[file] = [digests[file], stamp(self.folder / file)]
        if source.is_dir():
            remove_others(self.folder / name, digests)

    def withdraw_others(self, names: Iterable[str]) -> None:
        """Delete the products that builds have put here, but for some. Any other file is the user's, and stays."""
        ours = {*self.summary().get("products", []), *(Path(file).parts[0] for file in self._known)}
        with contextlib.suppress(OSError):
            ours.update((self.folder / INCOMPLETE).read_text().splitlines())
        for name in ours.difference(names).intersection(path.name for path in self.folder.iterdir()):
            remove_others(self.folder / RECEIPTS, [])
            self._mark_incomplete([])
            remove(self.folder / name)

    def complete(self, products: Products) -> None:
        """Make these the published products, and no others. summary.json must be the last of them."""
        self.withdraw_others(name for _, name in products)
        for record_path, name in products:
            if not self.has(record_path, name):
                self.publish(record_path, name)
        there = {file: known for file, known in self._known.items() if (self.folder / file).exists()}
        write_record(self.folder / _STAMPS, {"files": there})
        (self.folder / INCOMPLETE).unlink(missing_ok=True)

    def out_of_date(self, products: Products) -> list[str]:
        """Return those of some products that are not in place. The job of one that was edited is forgotten."""
        names = []
        for record_path, name in products:
            with contextlib.suppress(InputError, FileNotFoundError):
                if self.has(record_path, name):
                    continue
                made_file(record_path, name)  # an edit to a published file reaches the job's own name for it
            names.append(name)
        return names

    def receipt_name(self, build: str, products: Products) -> str:
        """Name the receipt that `rule all` asks for. It is a new one if a product has been replaced since the last."""
        receipt = self.folder / RECEIPTS / build
        with contextlib.suppress(InputError, FileNotFoundError):  # Snakemake will then make the record again
            if receipt.exists() and not all(self.has(*product) for product in products):
                return f"{build}.{key_of(stamp(receipt))}"
        return build

    def _has_file(self, file: str, digest: str) -> bool:
        path = self.folder / file
        if not path.is_file():
            return False
        if file not in self._known or self._known[file][1] != stamp(path):
            before = stamp(path)
            self._known[file] = [file_digest(path), before]
        return bool(self._known[file][0] == digest)

    def _mark_incomplete(self, names: Sequence[str]) -> None:
        with (self.folder / INCOMPLETE).open("a") as marker:
            heading = [_INCOMPLETE_TEXT] if marker.tell() == 0 else []
            marker.write("".join(f"{line}\n" for line in [*heading, *names]))
