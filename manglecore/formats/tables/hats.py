"""The files that describe a HATS catalogue or collection, made anew for a copy of its rows."""

import re
import shutil
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from manglecore.errors import MangleWarning

_CATALOGUE_FILES, _COLLECTION_FILE = ("hats.properties", "properties"), "collection.properties"
_PROPERTY = re.compile(r"\s*([^#!\s=:][^\s=:]*)\s*[=:]\s*(.*?)\s*")
_PARTITION = re.compile(r"Norder=(\d+)/(?:Dir=\d+/)?Npix=(\d+)")
_PRIMARY = "hats_primary_table_url"


def is_hats(folder: Path) -> bool:
    return any("obs_collection" in _properties(folder / name) for name in (*_CATALOGUE_FILES, _COLLECTION_FILE))


def primary_table(folder: Path) -> Path:
    """Return the catalogue of a collection, or else the folder itself, as a path from the folder."""
    return Path(_properties(folder / _COLLECTION_FILE).get(_PRIMARY, "."))


def describe_catalogue(
    source: Path, copy: Path, rows: Mapping[Path, int], added: Sequence[str], *, has_all_rows: bool
) -> None:
    """Describe the copy of one catalogue, given the rows in each of its files. Stale statistics are left out."""
    found = filter(None, (_PARTITION.search(file.relative_to(copy).as_posix()) for file in rows))
    partitions = sorted({(int(each[1]), int(each[2])) for each in found})
    listing = "".join(f"{order},{pixel}\n" for order, pixel in partitions)
    (copy / "partition_info.csv").write_text(f"Norder,Npix\n{listing}")
    changes: dict[str, object] = {
        "hats_nrows": sum(rows.values()),
        "hats_estsize": sum(file.stat().st_size for file in rows) // 1024,
        "hats_max_bytes": None,
    }
    if has_all_rows:
        for sky_map in (*source.glob("point_map.fits"), *source.glob("skymap*.fits")):
            shutil.copyfile(sky_map, copy / sky_map.name)
    else:
        share = sum(1.0 / (12 * 4**order) for order, _ in partitions)
        changes |= {"hats_skymap_order": None, "hats_skymap_alt_orders": None, "moc_sky_fraction": f"{share:.5f}"}
    for name in _CATALOGUE_FILES:
        if old := _properties(source / name):
            if old.get("hats_cols_default"):  # a reader loads only these, unless it is asked for more
                changes["hats_cols_default"] = " ".join([old["hats_cols_default"], *added])
            _write_changed(source / name, copy / name, changes)


def describe_collection(
    source: Path, copy: Path, copy_margin: Callable[[Path], None] | None, *, has_all_rows: bool
) -> None:
    """Finish the copy of a collection. `copy_margin` copies the table at a path from it, if margins can be copied.

    An index stays true only if no row is dropped.
    """
    old = _properties(source / _COLLECTION_FILE)
    if not old:
        return

    def is_within(name: str) -> bool:
        return not Path(name).is_absolute() and ".." not in Path(name).parts and (source / name).is_dir()

    all_margins, all_indexes = (re.findall(r"[^\s;,]+", old.get(key, "")) for key in ("all_margins", "all_indexes"))
    margins = [name for name in all_margins if copy_margin and is_within(name)]
    indexes = {
        column: name
        for column, name in zip(all_indexes[::2], all_indexes[1::2], strict=False)
        if has_all_rows and is_within(name)
    }
    for name in margins:
        assert copy_margin
        copy_margin(Path(name))
    for name in indexes.values():
        shutil.copytree(source / name, copy / name, copy_function=shutil.copyfile)
    for file in (copy / table / name for table in (*margins, *indexes.values()) for name in _CATALOGUE_FILES):
        if file.exists():
            _write_changed(file, file, {_PRIMARY: old[_PRIMARY]})
    changes = {
        "all_margins": " ".join(margins) or None,
        "default_margin": old.get("default_margin") if old.get("default_margin") in margins else None,
        "all_indexes": " ".join(f"{column} {name}" for column, name in indexes.items()) or None,
        "default_index": old.get("default_index") if old.get("default_index") in indexes else None,
        "all_extensions": None,
        "hats_estsize": sum(file.stat().st_size for file in copy.rglob("*") if file.is_file()) // 1024,
    }
    _write_changed(source / _COLLECTION_FILE, copy / _COLLECTION_FILE, changes)
    tables = [*all_margins, *all_indexes[1::2], *old.get("all_extensions", "").split()[1::2]]
    if left_out := [name for name in tables if name not in (*margins, *indexes.values())]:
        cause = f"the copy of {source} is without {', '.join(left_out)}; hats-import can make such tables anew"
        warnings.warn(cause, MangleWarning, stacklevel=2)


def _lines(file: Path) -> list[str]:
    return file.read_text("utf-8", "surrogateescape").splitlines() if file.is_file() else []


def _properties(file: Path) -> dict[str, str]:
    return {pair[1]: pair[2] for pair in map(_PROPERTY.fullmatch, _lines(file)) if pair}


def _write_changed(source: Path, copy: Path, changes: Mapping[str, object]) -> None:
    """Copy a file of properties, with new values for some of those that it has. None removes one."""
    lines = []
    for line in _lines(source):
        pair = _PROPERTY.fullmatch(line)
        if not pair or pair[1] not in changes:
            lines.append(f"{line}\n")
        elif changes[pair[1]] is not None:
            lines.append(f"{pair[1]}={changes[pair[1]]}\n")
    copy.write_text("".join(lines), "utf-8", "surrogateescape")
