"""Choose one of the tables in a file, and warn of the rows that a reader will not see."""

import re
import warnings
from collections.abc import Iterable, Sequence

from manglecore._runtime.files import PathLike
from manglecore.errors import InputError, MangleError, MangleWarning
from manglecore.formats.io.hdus import Candidate, named_by, warn_of_unread
from manglecore.formats.options import Hdu
from manglecore.formulas.formula import bare_name

# For each thing that is wanted of a table, the sets of columns that would serve, by their bare names.
NeededColumns = Sequence[Sequence[frozenset[str]]]

# The first is the status that the IVOA's services give, as XML, a comment or a keyword. The second is VizieR's note.
_CUT_OFF = re.compile(r"QUERY_STATUS\W{1,9}(?:value\W{1,9})?(OVERFLOW|ERROR)|truncated result", re.IGNORECASE)


def are_met(needs: NeededColumns, names: Sequence[str]) -> bool:
    known = set(map(bare_name, names))
    return all(any(choice <= known for choice in choices) for choices in needs)


def chosen_table(path: PathLike, candidates: Iterable[Candidate], needs: NeededColumns, hdu: Hdu | None) -> Candidate:
    """Return the table that `hdu` names, or else the first that has rows and the needed columns.

    If none has, the one that comes nearest is returned, so that its reader can say what it lacks.
    """
    if hdu is not None:
        listed = list(candidates)
        try:
            chosen = named_by(hdu, listed)
        except MangleError as error:
            raise InputError(path, None, str(error)) from None
        if not chosen.columns:
            raise InputError(path, None, f"`hdu` {hdu} is not a table with columns")
        return chosen
    tables = []
    for table in candidates:
        if _serves(table, needs):
            return table
        tables += [table] if table.columns else []
    if not tables:
        raise InputError(path, None, "this file has no table with columns")
    return max(tables, key=lambda table: (are_met(needs, table.columns), table.has_rows))


def warn_of_others(path: PathLike, chosen: Candidate, candidates: Iterable[Candidate], needs: NeededColumns) -> None:
    """Warn if a later table would have served as well as the chosen one."""
    others = [table.title for table in candidates if table.number > chosen.number and _serves(table, needs)]
    if others:
        warn_of_unread(path, chosen.title, others)


def warn_if_cut_off(path: PathLike, notes: Iterable[str]) -> bool:
    """Warn if a table's comments or metadata say that the archive did not send every row. Say whether they do."""
    found = next(filter(None, map(_CUT_OFF.search, notes)), None)
    if found:
        how = "its query ended in an error" if (found[1] or "").upper() == "ERROR" else "it cut the rows off at a limit"
        cause = f"the archive says that {how}, so rows are missing; ask again with a larger limit, or in parts"
        warnings.warn(f"{path}: {cause}", MangleWarning, stacklevel=2)
    return bool(found)


def _serves(table: Candidate, needs: NeededColumns) -> bool:
    return bool(table.columns) and table.has_rows and are_met(needs, table.columns)
