"""A template: shapes that are drawn about RA 0, Dec 0, and then enlarged, turned and moved for each row of a table.

In the template, x points to its centre, y to the east and z to the north. Circles that are equal there stay equal, bit
for bit, so the parts of each copy fit together as the template's do.
"""

import math
import warnings

import numpy as np

from manglecore._runtime.arrays import Floats, offsets_from_counts
from manglecore.errors import InputError, MangleWarning
from manglecore.formats.options import BATCH_POLYGONS, ReadOptions
from manglecore.formats.shapes.drawers import RowDrawer
from manglecore.formats.shapes.values import RowValues
from manglecore.formats.tables.base import Rows
from manglecore.geometry.boundary.balls import bounding_balls
from manglecore.geometry.boundary.prune import pruned, void_rows
from manglecore.geometry.caps import canonical_caps, with_unit_axes
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.shapes import directions

# An instrument may lie beside its telescope's axis, but not by more than this, in degrees, or than its own size.
_LIKELY_OFFSET = 2.0
_LIKELY_REACH = 30.0  # degrees; few cameras see as far, while most templates in pixels have larger numbers
PIXEL_ADVICE = "write `unit: arcsec`, and give a pixel's size as `scale`"
_WIDEST_SCALED = math.radians(80.0)  # from the centre; the tangent plane ends at 90 degrees


def as_template(polygons: Polygons, name: str, *, may_overlap: bool) -> Polygons:
    """Make one shape of the sky to which a file's polygons give a weight. Parts that overlap are quicker as holes."""
    from manglecore.resolve.algebra import resolve
    from manglecore.resolve.grow import disjoint_parts
    from manglecore.resolve.layers import Layers

    if len(np.unique(polygons.weights[polygons.weights != 0.0])) > 1:
        _warn(name, "the template's weights differ, and were ignored; each copy has the weight of its row")
    if not polygons.weights.all():
        polygons = resolve(Layers.of([(polygons.replace(weights=polygons.weights != 0.0), "override")]))
    polygons = pruned(polygons.take(~void_rows(polygons) & (polygons.weights != 0.0)))
    if not len(polygons):
        raise InputError(name, None, "the template encloses nothing")
    polygons = polygons.replace(continues_shape=np.arange(len(polygons)) > 0)
    polygons = polygons if may_overlap else disjoint_parts(polygons)
    nearest, farthest = np.degrees(_distances_from_centre(polygons))
    if nearest > max(_LIKELY_OFFSET, farthest - nearest):
        cause = f"the template lies {nearest:.3g} degrees from RA 0, Dec 0, so each copy will be as far from its row"
        _warn(name, f"{cause}; draw it about that point")
    elif _LIKELY_REACH < farthest < 180.0:
        _warn(name, f"the template reaches {farthest:.0f} degrees from its centre; if it is in pixels, {PIXEL_ADVICE}")
    return polygons.replace(caps=canonical_caps(polygons.caps))


def _warn(name: str, cause: str) -> None:
    warnings.warn(f"{name}: {cause}", MangleWarning, stacklevel=2)


def _distances_from_centre(template: Polygons) -> tuple[float, float]:
    """Return bounds on the least and the greatest angle from RA 0, Dec 0 to a point of the template."""
    balls = bounding_balls(template)
    offsets = np.arctan2(np.hypot(balls[:, 1], balls[:, 2]), balls[:, 0])
    radii = 2.0 * np.arcsin(np.clip(0.5 * balls[:, 3], 0.0, 1.0))
    return max(float((offsets - radii).min()), 0.0), float((offsets + radii).max())


class Templates(RowDrawer):
    """The key `template` holds what `as_template` returned."""

    def __init__(self, options: ReadOptions, values: RowValues) -> None:
        super().__init__(options, values)
        self._template: Polygons = self.table["template"]
        self._reach = _distances_from_centre(self._template)[1]
        self.most_rows = max(BATCH_POLYGONS // len(self._template), 1)

    def polygons(self, rows: Rows) -> Polygons:
        template, count = self._template, len(rows.places)
        ra, dec = (angles[:, 0] for angles in self.positions(rows))
        pa = self.values.position_angles(self.formulas["pa"], rows) if "pa" in self.formulas else np.zeros(count)
        caps = np.tile(template.caps, (count, 1, 1))
        if "scale" in self.formulas:
            scales = self._scales(rows)
            caps[scales != 1.0] = _enlarged(template.caps, scales[scales != 1.0, None], self._reach)
        # With BLAS, the rounding of a cap would depend on its place in the array.
        caps[..., :3] = sum(caps[..., k, None] * axis[:, None] for k, axis in enumerate(_turned_axes(ra, dec, pa)))
        return Polygons.of(
            with_unit_axes(caps.reshape(-1, 4)),
            offsets_from_counts(np.tile(template.counts, count)),
            ids=np.repeat(np.arange(count), len(template)),
            continues_shape=np.tile(template.continues_shape, count),
            pinned=np.tile(template.pinned, count),
        )

    def _scales(self, rows: Rows) -> Floats:
        formula = self.formulas["scale"]
        scales = self.values.numbers(formula, rows)
        self.values.require(formula, rows, scales, scales > 0.0, "more than 0")
        if self._reach < _WIDEST_SCALED:
            is_small = scales * math.tan(self._reach) < math.tan(_WIDEST_SCALED)
        else:
            is_small = np.zeros(len(scales), np.bool_)
        what = f"1, or one that keeps the template within {math.degrees(_WIDEST_SCALED):g} degrees of its centre"
        self.values.require(formula, rows, scales, is_small | (scales == 1.0), what)
        return scales


def _turned_axes(ra: Floats, dec: Floats, pa: Floats) -> tuple[Floats, Floats, Floats]:
    """Return where the template's x, y and z go. At a pole, north is what it is just short of it on that meridian."""
    centres, east = directions(ra, dec, 360.0), np.cross([0.0, 0.0, 1.0], directions(ra, 0.0, 360.0))
    north = np.cross(centres, east)
    cosine, sine, _ = directions(pa, 0.0, 360.0).T[..., None]
    return centres, cosine * east - sine * north, cosine * north + sine * east


def _enlarged(caps: Floats, scales: Floats, reach: float) -> Floats:
    """Enlarge canonical caps in the plane tangent at x, for each of a column of scales. The template has that `reach`.

    A great circle is a line in that plane, and a circle about x stays one, so both are exact. Any other would become a
    conic. It is replaced by the circle that meets that conic where it is nearest to x, and again where it is farthest
    or leaves the template. At an angle t from x, that errs by under t^2 / 2 of the radius.
    """
    along, aside, cm = caps[:, 0], np.hypot(caps[:, 1], caps[:, 2]), np.abs(caps[:, 3])
    offset, radius = np.arctan2(aside, along), 2.0 * np.arcsin(np.sqrt(0.5 * cm))
    # With p the tangent of the signed angle from x toward the axis, and w its secant: along + aside p = (1 - cm) w.
    near = np.tan(offset - radius)
    far = np.maximum(np.tan(np.minimum(offset + radius, reach)), np.abs(near))
    secants, new_secants = ([np.hypot(1.0, factor * p) for p in (near, far)] for factor in (1.0, scales))
    slope = sum(new_secants) / sum(secants)  # of w against the new w between the two points, times the scale squared
    new_along = (1.0 - cm) * slope * new_secants[0] / scales - scales * aside * near
    new_radius = np.arctan2(aside, new_along) - np.arctan(scales * near)
    is_great, is_far = cm == 1.0, np.abs(offset - radius) >= _WIDEST_SCALED
    result = np.tile(caps, (len(scales), 1, 1))
    # A circle that stays far from the template only shuts out the other side of the sky, and is left as it is.
    result[..., 0] = np.where(is_great, scales * along, np.where(is_far, along, new_along))
    result[..., 3] = np.copysign(np.where(is_great | is_far, cm, 2.0 * np.sin(0.5 * new_radius) ** 2), caps[:, 3])
    return result
