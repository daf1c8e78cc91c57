"""Tables that are kept as folders of Parquet files, HATS among them. Nothing here is slow to import."""

import os
import re
from pathlib import Path
from urllib.parse import unquote

PARQUET_ENDINGS = (".parquet", ".parq", ".pq")

# A HATS collection keeps, beside its catalogue, tables that repeat the catalogue's rows or point to them.
_HATS_SIDE_TABLE = re.compile(r"^\s*dataproduct_type\s*=\s*(margin|index|association)\s*$", re.MULTILINE)
_PARTITION = re.compile(r"([^=]+)=(.*)")


def data_files(folder: Path) -> list[Path]:
    """Return the files that hold a folder's rows, sorted by their paths."""
    files = []
    for parent, children, names in os.walk(folder, followlinks=True):
        children[:] = [name for name in children if _is_data(name) and not _is_side_table(Path(parent, name))]
        names = [name for name in names if _is_data(name) and name.lower().endswith(PARQUET_ENDINGS)]
        files += [os.path.relpath(os.path.join(parent, name), folder) for name in names]
    # In HATS the rows lie under `Norder=`. Any other file holds statistics, or a sample of the same rows.
    return [folder / file for file in sorted([file for file in files if "Norder=" in file] or files)]


def partition_values(file: Path) -> dict[str, str]:
    """Return the columns that a file's path holds in its place.

    >>> partition_values(Path("stars/band=g/year=2020/part-0.parquet"))
    {'year': '2020', 'band': 'g'}
    """
    values: dict[str, str] = {}
    for depth, name in enumerate([file.stem, *(folder.name for folder in file.parents)]):
        if pair := _PARTITION.fullmatch(name):
            values.setdefault(unquote(pair[1]), "" if pair[2] == "__HIVE_DEFAULT_PARTITION__" else unquote(pair[2]))
        elif depth:
            break
    return values


def is_one_of_many(file: Path) -> bool:
    """Say whether a Parquet file seems to be a part of a larger table."""
    others = (other for other in file.parent.iterdir() if other.name != file.name)
    return bool(partition_values(file)) or any(other.suffix.lower() in PARQUET_ENDINGS for other in others)


def _is_data(name: str) -> bool:
    return not name.startswith((".", "_"))  # the names that Arrow and Spark keep for their own files


def _is_side_table(folder: Path) -> bool:
    files = [folder / name for name in ("hats.properties", "properties")]
    return any(file.is_file() and _HATS_SIDE_TABLE.search(file.read_text(errors="replace")) for file in files)
