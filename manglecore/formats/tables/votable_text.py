"""Keep true the VOTable document without data by which FITS-plus and VOParquet describe a table."""

import re
from collections.abc import Mapping

import numpy as np

from manglecore.formats.tables.base import VOTABLE_TYPES

_TABLE = re.compile(rb"(<TABLE\b[^>]*>)(.*?)</TABLE>", re.DOTALL)
_UP_TO_LAST_FIELD = re.compile(rb".*(?:</FIELD>|<FIELD\b[^>]*/>)", re.DOTALL)
_ROW_COUNT = re.compile(rb"""\snrows\s*=\s*["']\d*["']""")


def with_fields(document: bytes, added: Mapping[str, type], *, table: int = 0, rows: int | None = None) -> bytes | None:
    """Add columns to one of a document's tables, and restate its number of rows, or drop that if it is not known.

    Returns None if the document has no such table.

    >>> with_fields(b'<TABLE nrows="5"><FIELD name="RA"/></TABLE>', {"N": np.int64}, rows=2)
    b'<TABLE nrows="2"><FIELD name="RA"/><FIELD name="N" datatype="long"/></TABLE>'
    """
    tables = list(_TABLE.finditer(document))
    if table >= len(tables) or not (fields := _UP_TO_LAST_FIELD.match(document, *tables[table].span(2))):
        return None
    start = _ROW_COUNT.sub(b"" if rows is None else b' nrows="%d"' % rows, tables[table][1])
    new = "".join(
        f'<FIELD name="{name}" datatype="{VOTABLE_TYPES[np.dtype(kind).kind]}"/>' for name, kind in added.items()
    )
    return document[: tables[table].start()] + start + fields[0] + new.encode() + document[fields.end() :]
