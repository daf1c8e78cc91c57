"""What a user reads on the terminal: errors, warnings and the closing lines of a build."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from manglecore.coordinates.units import SQUARE_DEGREES_PER_SR
from manglecore.errors import MangleError, MangleWarning

USER_ERRORS = (MangleError, OSError, MemoryError)  # anything else is a bug of ours, and keeps its traceback
_WARNINGS_SHOWN = 5


@contextmanager
def stopping_on_error() -> Iterator[None]:
    """End the process with the cause of a user's error, where Snakemake would print a traceback."""
    try:
        yield
    except USER_ERRORS as error:
        sys.exit(f"error: {describe_error(error)}")


def describe_error(error: BaseException) -> str:
    """Return the cause of one of the `USER_ERRORS` in a line."""
    if isinstance(error, MemoryError):
        return f"out of memory: {error}".removesuffix(": ")
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error)


@contextmanager
def plain_warnings(silently: bool = False) -> Iterator[list[str]]:
    """Collect each distinct `MangleWarning` in the list yielded and, unless `silently`, print it as a plain line."""
    heard: list[str] = []
    with warnings.catch_warnings():
        usual = warnings.showwarning

        def show(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
            if not issubclass(category, MangleWarning):
                usual(message, category, *place, **more)
            elif str(message) not in heard:
                heard.append(str(message))
                if not silently:
                    print(f"warning: {message}", file=sys.stderr, flush=True)

        warnings.showwarning = show
        warnings.simplefilter("always", MangleWarning)
        yield heard


def square_degrees(steradians: float) -> str:
    """Format an area to seven figures."""
    return f"{steradians * SQUARE_DEGREES_PER_SR:,.7g} square degrees"


def counted(count: int, noun: str) -> str:
    """Return, say, "1 polygon" or "1,200 polygons"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def closing_lines(summary: dict[str, Any], folder: Path) -> str:
    """Say what was built and where it is."""
    lines = [f"warning: {warning}" for warning in summary["warnings"][:_WARNINGS_SHOWN]]
    if len(summary["warnings"]) > _WARNINGS_SHOWN:
        lines.append(f"summary.json lists all {len(summary['warnings'])} warnings.")
    changed = (summary["snap"] or {}).get("area_changed_sr")
    lines += [
        f"Mask {summary['name']}: {counted(summary['polygons'], 'polygon')}, "
        + ("verified" if summary["verified"] else "not verified"),
        f"Area: {square_degrees(summary['area_sr'])} (weighted: {square_degrees(summary['weighted_area_sr'])})",
        *([f"Snapping changed {square_degrees(changed)}"] if changed else []),
        f"Products: {folder} (open report.html to see them)",
    ]
    return "\n".join(lines)
