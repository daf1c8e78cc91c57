"""Name the parts of a file, as the key `hdu` does."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

from manglecore._runtime.files import PathLike
from manglecore.errors import InputError, MangleError, MangleWarning
from manglecore.formats.options import Hdu

_MOST_LISTED = 20


class Candidate(NamedTuple):
    """A table, or another part of a file that `hdu` could name."""

    number: int
    name: str
    columns: Sequence[str]  # none if it is no table
    has_rows: bool
    content: Any = None  # what its format needs in order to read it

    @property
    def title(self) -> str:
        return f"{self.number} {self.name}".strip()


def named_by(hdu: Hdu, candidates: Sequence[Candidate]) -> Candidate:
    """Return the part of a file that has the number `hdu`, or that name in any case."""
    wanted = hdu.upper() if isinstance(hdu, str) else hdu
    found = [candidate for candidate in candidates if wanted in (candidate.number, candidate.name.upper())]
    if len(found) == 1:
        return found[0]
    cause = f"{len(found)} parts named {hdu}, so give `hdu` as a number" if found else f"no `hdu` {hdu}"
    listed = ", ".join(candidate.title for candidate in candidates[:_MOST_LISTED])
    raise MangleError(f"has {cause}; the choices are {listed}" + ", ..." * (len(candidates) > _MOST_LISTED))


def warn_of_unread(path: PathLike, read: str, others: Sequence[str]) -> None:
    listed = ", ".join(others[:_MOST_LISTED]) + ", ..." * (len(others) > _MOST_LISTED)
    cause = f"only the first of its tables that would serve is read: {read}, and not {listed}"
    warnings.warn(f"{path}: {cause}; choose one with `hdu`, or stack them into one", MangleWarning, stacklevel=2)


def refuse_hdu(path: PathLike, hdu: Hdu | None) -> None:
    if hdu is not None:
        raise InputError(path, None, "this kind of file has only one part, so `hdu` has nothing to choose")
