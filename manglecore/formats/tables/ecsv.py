"""Write the small tables that a build makes: RR, DR and the sectors."""

import io
from typing import Any

from manglecore._runtime.files import PathLike
from manglecore.formats.io.output import write_blocks


def write_table(path: PathLike, table: Any) -> None:
    """Write an astropy table as ECSV, whole or not at all."""
    text = io.StringIO()
    table.write(text, format="ascii.ecsv")
    write_blocks(path, [text.getvalue()])
