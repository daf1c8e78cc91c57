"""How every figure is styled and saved."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib.style
from matplotlib.figure import Figure

STYLE = {"font.size": 9.0, "axes.linewidth": 0.6, "svg.hashsalt": "manglecore", "svg.fonttype": "none"}
AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}
# Left to itself, matplotlib records the time and its own address.
UNSTAMPED: dict[str, dict[str, None]] = {
    "png": {"Software": None},
    "pdf": {"CreationDate": None},
    "svg": dict.fromkeys(("Date", "Creator", "Format", "Type")),
}


@contextmanager
def house_style() -> Iterator[None]:
    """Make files look the same whatever the user's matplotlibrc says."""
    with matplotlib.style.context(["default", STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


def saved(figure: Figure, kind: str) -> bytes:
    """Return a figure's file, with margins that just hold its labels."""
    content = io.BytesIO()
    figure.savefig(content, format=kind, bbox_inches="tight", pad_inches=0.12, metadata=UNSTAMPED.get(kind))
    return content.getvalue()
