"""Find the files that a path, a pattern or a folder in a config stands for."""

import glob
import os
from pathlib import Path, PurePath

from manglecore._runtime.files import SCRATCH_PREFIX
from manglecore.formats.parquet.description import is_mask_folder
from manglecore.formats.recognise import is_healsparse_of_library
from manglecore.formats.tables.folders import data_files
from manglecore.spelling import nearest

_RESULTS = "results"


def matching_files(pattern: str, folder: Path, survey_name: str) -> list[str]:
    """Return the files that a pattern matches, sorted, and spelt from `folder` as the pattern is.

    Wildcards pass over what builds have written. Otherwise `**/*.ply` would feed a mask back into itself.
    """
    # A real name wins over a pattern, as it may hold brackets. Windows writes folders with backslashes.
    for spelling in dict.fromkeys([pattern, pattern.replace("\\", "/")]):
        path = folder / os.path.expanduser(spelling)
        if is_one_file(path):
            return [spelling]
        if os.path.isdir(path):  # unlike the method of `Path`, this is False for a name that is too long
            return [os.path.join(spelling, file.relative_to(path)) for file in data_files(path)]
        outputs = _BuildOutputs(spelling, folder, survey_name)
        if files := [file for file in _globbed(spelling, folder) if not outputs.holds(file)]:
            return files
    return []


def is_one_file(path: Path) -> bool:
    """Say whether a path is a file, or a folder of Parquet that is one mask or one map of healsparse."""
    return os.path.isfile(path) or (os.path.isdir(path) and (is_healsparse_of_library(path) or is_mask_folder(path)))


def why_missing(pattern: str, folder: Path) -> str:
    """Say why a path or a pattern gives no file, and what may have been meant."""
    if os.path.isdir(folder / os.path.expanduser(pattern)):
        return f'`{pattern}` is a folder; to read the files in it, write "{pattern.rstrip("/")}/*"'
    if outputs := _globbed(pattern, folder):
        return f"`{pattern}` matches only what a build wrote, such as {outputs[0]}; to read that, name it in full"
    problem = "no file matches" if glob.has_magic(pattern) else "there is no file"
    return f"{problem} `{pattern}` (paths start from {folder}){similar_file(pattern, folder)}"


def similar_file(file: str, folder: Path) -> str:
    """Return a clause that names the file most like a missing one, if its folder has any."""
    parent, name = os.path.split(os.path.expanduser(file))
    try:
        names = [entry.name for entry in (folder / parent).iterdir() if entry.is_file()]
    except OSError:
        return ""
    return f"; the nearest is `{os.path.join(parent, nearest(name, names, 0) or names[0])}`" if names else ""


def _globbed(pattern: str, folder: Path) -> list[str]:
    found = glob.glob(os.path.expanduser(pattern), root_dir=folder, recursive=True)
    files = {file for file in found if (folder / file).is_file()}
    masks = {file for file in found if file not in files and is_mask_folder(folder / file)}
    return sorted(masks | {file for file in files if os.path.dirname(file) not in masks})  # a mask, without its parts


class _BuildOutputs:
    """Tells which of a pattern's matches a build wrote."""

    def __init__(self, pattern: str, folder: Path, survey_name: str) -> None:
        self._folder, self._name = folder, survey_name
        self._own = {(start / _RESULTS / survey_name).resolve() for start in (Path.cwd(), folder)}
        parts = PurePath(pattern).parts
        self._asks_for_results = any(parts[k] == _RESULTS and parts[k + 1] != "**" for k in range(len(parts) - 2))
        self._checked: dict[Path, bool] = {}

    def holds(self, file: str) -> bool:
        path = Path(os.path.abspath(self._folder / file))
        return path.name.startswith(SCRATCH_PREFIX) or any(map(self._is_output, path.parents))

    def _is_output(self, folder: Path) -> bool:
        if folder not in self._checked:
            self._checked[folder] = not self._folder.is_relative_to(folder) and self._looks_like_output(folder)
        return self._checked[folder]

    def _looks_like_output(self, folder: Path) -> bool:
        if folder.name == ".snakemake" or folder.resolve() in self._own:
            return True
        if folder.parent.name != _RESULTS:
            return False
        if self._asks_for_results:
            # Another survey's, unless it may be this one's under the prefix of a Snakemake module.
            return folder.name == self._name and folder.is_relative_to(Path.cwd())
        has_products = all((folder / name).is_file() for name in ("mask.ply", "mask.fits"))
        has_products |= is_mask_folder(folder / "mask.parquet")
        return folder.name == self._name or has_products or (folder / "work" / "ingest").is_dir()
