"""`manglecore explain`: say why a point has the weight that it has."""

import argparse
import math
import re
from collections.abc import Iterator
from typing import TYPE_CHECKING

from manglecore.config import values
from manglecore.coordinates.frames import FRAMES
from manglecore.coordinates.units import sexagesimal_degrees
from manglecore.errors import MangleError
from manglecore.spelling import plain

if TYPE_CHECKING:
    from manglecore.config.load import Config
    from manglecore.queries.explain import Explanation, LayerAccount, Shape, Step

_EXAMPLES = """examples:
  manglecore explain survey.yaml 154.2 2.31
  manglecore explain survey.yaml 10:16:48 +02:18:36"""


def main(argv: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="manglecore explain",
        description="List, layer by layer, the shapes over a point, what each does to its weight, and the result.\n"
        "The survey's files are read; the mask need not have been built.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("config", help="the survey's config")
    parser.add_argument("ra", metavar="RA", help="in degrees, or as hours:minutes:seconds")
    parser.add_argument("dec", metavar="DEC", help="in degrees, or as degrees:minutes:seconds")
    parser.add_argument("--frame", choices=FRAMES, help="of the position (default: the mask's)")
    # argparse would take -02:18:36 or -1e-3 for a flag, but not after a blank.
    arguments = parser.parse_args([re.sub(r"^(?=-[\d.])", " ", argument) for argument in argv])
    ra, dec = _degrees(arguments.ra, in_hours=True), _degrees(arguments.dec, in_hours=False)
    if abs(dec) > 90:
        raise MangleError(f"DEC is {dec:g}, beyond the pole; RA comes first")

    from manglecore.config.load import load
    from manglecore.queries.explain import explain

    config = load(arguments.config)
    if arguments.frame not in (None, config.frame):
        ra, dec = _in_frame(ra, dec, arguments.frame, config.frame)
    explanation = explain(config, ra, dec)
    print(f"RA {ra:.10g}, Dec {dec:.10g} ({config.frame})", *_lines(config, explanation), sep="\n")
    return 0


def _degrees(text: str, *, in_hours: bool) -> float:
    """Read an angle. One with minutes counts hours if `in_hours`."""
    if (degrees := sexagesimal_degrees(plain(text), in_hours=in_hours)) is not None:
        return degrees
    try:
        return values.degrees(text)
    except ValueError:
        raise MangleError(f"`{text.strip()}` is not an angle; write it as 154.2 or as 10:16:48") from None


def _in_frame(ra: float, dec: float, source: str, target: str) -> tuple[float, float]:
    from manglecore.coordinates.frames import frame_change
    from manglecore.geometry.shapes import directions
    from manglecore.geometry.transform import transformed_points
    from manglecore.geometry.vectors import angles

    longitude, latitude = angles(transformed_points(directions([ra], [dec], 360.0), frame_change(source, target)))
    return math.degrees(longitude[0]), math.degrees(latitude[0])


def _lines(config: "Config", explanation: "Explanation") -> Iterator[str]:
    weight, decisive = None, None
    for account in explanation.layers:
        yield from _layer_lines(account, weight)
        if account.after != weight:
            weight, decisive = account.after, f"layer `{account.layer.name}`"
    if stage := config.weight:
        yield f"weight stage ({stage.function or f'{stage.kind} from {stage.file}'}, {stage.mode})"
        if weight is None or (weight == 0 and stage.mode == "multiply"):
            yield "  not asked"
        else:
            value = explanation.weight / weight if stage.mode == "multiply" else explanation.weight
            yield f"  gives {value:.7g} to the piece that holds the point: {_change(weight, explanation.weight)}"
            decisive = "the weight stage"
    if explanation.weight:
        yield f"Result: inside the mask, with weight {explanation.weight:.7g}."
    else:
        yield f"Result: outside the mask; {f'{decisive} removes it' if decisive else 'no layer adds it'}."
    if config.snap:
        yield "The shapes are taken as written. Within the tolerances of `snap` from an edge, the mask may differ."


def _layer_lines(account: "LayerAccount", before: float | None) -> Iterator[str]:
    layer = account.layer
    yield f"layer `{layer.name}` ({layer.combine})"
    for step in account.steps:
        yield f"  {_named(step.shape)}, weight {step.shape.weight:.7g}: {_effect(account, step)}"
    removal = f": {_change(before, None)}" if layer.combine == "intersect" and not account.acts else ""
    if not account.steps:
        yield f"  no shape here{removal}"
    elif all(step.holes for step in account.steps):
        yield f"  no shape is left here{removal}"
    elif layer.at_least is not None:
        verdict = "which reaches" if account.acts else "short of"
        yield f"  the weights sum to {account.total:.7g}, {verdict} at_least: {layer.at_least:.7g}{removal}"


def _effect(account: "LayerAccount", step: "Step") -> str:
    if step.holes:
        return f"cut here by {'; '.join(map(_named, step.holes))}"
    return _change(step.before, step.after) if account.acts else "not applied"


def _named(shape: "Shape") -> str:
    return f"{shape.file}{f':{shape.line}' if shape.line else ''}, id {shape.id}"


def _change(before: float | None, after: float | None) -> str:
    old, new = ("outside" if weight is None else f"{weight:.7g}" for weight in (before, after))
    return f"stays {old}" if before == after else f"{old} -> {new}"
