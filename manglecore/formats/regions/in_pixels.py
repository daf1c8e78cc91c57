"""Put on the sky the regions that were drawn on an image. Their angles run anticlockwise from its x axis.

A circle or an ellipse that the WCS leaves an ellipse is drawn as one. All else becomes an outline of great circles.
"""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from manglecore._runtime.arrays import Floats
from manglecore.errors import MangleError
from manglecore.formats.regions.figures import NEGATIVE_SIZE, Combination, SkyRegion, checked_figure, intersection
from manglecore.geometry.polygons import Polygons
from manglecore.geometry.vectors import angles

if TYPE_CHECKING:  # it imports astropy, which regions on the sky do not need
    from manglecore.formats.images.wcs import ImageWcs

_OUTLINE_ERROR = 0.01  # pixels
_ELLIPSE_ERROR = 1e-3  # of the major semi-axis, to which any ellipse is drawn
_ROUND_RTOL = 1e-4  # an ellipse whose axes agree this well is a circle, which takes one cap
_MOST_VERTICES = 100_000  # that are added to an outline
_TRIED_TURNS = np.linspace(0.0, math.tau, 16, endpoint=False)
_TRIED_ALONG = np.linspace(0.0, 1.0, 5)[:, None]
_BOX_CORNERS = np.array([(-0.5, -0.5), (0.5, -0.5), (0.5, 0.5), (-0.5, 0.5)])


class PixelShape(NamedTuple):
    """One of DS9's shapes. Its `unit` is "i" for the image's own pixels, or "p" for physical ones."""

    name: str
    positions: Floats  # rows of x and y
    sizes: Sequence[float] = ()
    angles: Sequence[float] = ()  # degrees
    unit: str = "i"


class PixelPlane:
    """The image on which regions were drawn."""

    def __init__(self, wcs: "ImageWcs") -> None:
        self._wcs = wcs
        self._to_image = {"i": (np.eye(2), np.zeros(2)), "p": self._from_physical()}
        self._degrees = {"": 1.0} | {
            unit: self._wcs.pixel_size * math.sqrt(abs(np.linalg.det(matrix)))
            for unit, (matrix, _) in self._to_image.items()
        }

    def _from_physical(self) -> tuple[Floats, Floats]:
        """Return the matrix and the offset that take physical pixels to the image's: by CIAO's cards, or IRAF's."""
        header = self._wcs.header
        if "LTM1_1" not in header and "CDELT1P" in header:
            steps, values, centres = (
                np.array([header.get(f"{key}{axis}P", default) for axis in (1, 2)], np.float64)
                for key, default in (("CDELT", 1.0), ("CRVAL", 0.0), ("CRPIX", 0.0))
            )
            return np.diag(1.0 / steps), centres - values / steps
        has_matrix = any(f"LTM{i}_{j}" in header for i in (1, 2) for j in (1, 2) if i != j)
        matrix = [[header.get(f"LTM{i}_{j}", i == j and not has_matrix) for j in (1, 2)] for i in (1, 2)]
        return np.array(matrix, np.float64), np.array([header.get(f"LTV{i}", 0.0) for i in (1, 2)], np.float64)

    def degrees_per(self, unit: str) -> float:
        """Return the size of a pixel, "i" or "p"; or 1 for "", which stands for degrees."""
        return self._degrees[unit]

    def region(self, drawn: PixelShape, warn: Callable[[str], None]) -> SkyRegion:
        shape, pixels, sizes, turns, unit = drawn
        matrix, offset = self._to_image[unit]
        positions = pixels @ matrix.T + offset
        if shape == "polygon":
            return self._outline(positions)
        is_sector = shape == "pie" or shape.endswith("panda")
        limits, turn = (turns[:2], sum(turns[2:])) if is_sector else ([], sum(turns))
        is_round = shape in ("circle", "annulus", "pie", "panda")
        pairs = np.array(sizes).reshape(-1, 1 if is_round else 2) * np.ones(2)
        if not is_round and (pairs < 0.0).any():
            warn(NEGATIVE_SIZE)
            pairs = np.abs(pairs)
        if not (np.diff(pairs, axis=0, prepend=0.0) >= 0.0).all():
            raise MangleError("a size is negative, or smaller than the one before it")
        if not pairs[-1].all():
            place = np.degrees(angles(self._points(positions)[0])).tolist()
            return checked_figure("ellipse", [*place, 0.0, 0.0, 0.0], self._wcs.frame.name)
        centre, axes = positions[0], matrix @ _on_circle(np.radians([turn, turn + 90.0])).T

        def figure(size: Floats) -> SkyRegion:
            if shape in ("box", "bpanda"):
                return self._outline(centre + _BOX_CORNERS * size @ axes.T)
            return self._ellipse(centre, axes * size)

        region = figure(pairs[-1])
        if len(pairs) > 1 and pairs[0].all():
            region = Combination("difference", [region, figure(pairs[0])])
        if is_sector and 1e-9 < (span := (limits[1] - limits[0]) % 360.0) < 360.0 - 1e-9:
            # With steps of at most 45 degrees, a fan of this radius holds all of the figure between its sides.
            rim = 1.1 * pairs[-1].max() * _on_circle(np.radians(limits[0] + np.linspace(0.0, span, 9)))
            region = intersection([region, self._outline(np.vstack([centre, centre + rim @ axes.T]))])
        return region

    def _points(self, pixels: Floats) -> Floats:
        points, frame = self._wcs.directions(pixels), self._wcs.frame
        if np.isnan(points).any():
            raise MangleError("a part of the region lies off the sky of the image's projection")
        if not frame.system:
            return points
        dots = Polygons.of(np.append(points, np.zeros_like(points[..., :1]), axis=-1), [0, points.size // 3])
        dots.caps[:, 3] = 1e-20  # a frame moves polygons, so the points go as the centres of tiny circles
        return frame.moved(dots, frame.name).caps[:, :3].reshape(points.shape)

    def _ellipse(self, centre: Floats, axes: Floats) -> SkyRegion:
        """Return the ellipse whose semi-axes, in the image's pixels, are the columns of `axes`."""
        circle, longest = _on_circle(_TRIED_TURNS), np.linalg.norm(axes, 2)
        points = self._points(np.vstack([centre, centre + circle @ axes.T]))
        lon, lat = map(float, angles(points[0]))
        east = np.array([-math.sin(lon), math.cos(lon), 0.0])
        north, eastward, height = (points[1:] @ axis for axis in (np.cross(points[0], east), east, points[0]))
        if (height > 0.0).all():
            rim = np.column_stack([north, eastward]) / height[:, None]  # in the plane tangent at the centre
            fitted = rim.T @ circle * (2.0 / len(circle))
            turned, (a, b), _ = np.linalg.svd(fitted)
            if np.linalg.norm(rim - circle @ fitted.T, axis=1).max() <= a * max(
                _ELLIPSE_ERROR, _OUTLINE_ERROR / longest
            ):
                if a - b <= _ROUND_RTOL * a:
                    numbers = [lon, lat, math.atan(0.5 * (a + b))]
                    return checked_figure("circle", np.degrees(numbers).tolist(), self._wcs.frame.name)
                numbers = [lon, lat, math.atan(a), math.atan(b), math.atan2(turned[1, 0], turned[0, 0])]
                return checked_figure("ellipse", np.degrees(numbers).tolist(), self._wcs.frame.name)
        count = min(math.ceil(math.pi * math.sqrt(0.5 * longest / _OUTLINE_ERROR)) + len(circle), _MOST_VERTICES)
        return self._outline(centre + _on_circle(np.linspace(0.0, math.tau, count, endpoint=False)) @ axes.T)

    def _outline(self, vertices: Floats) -> SkyRegion:
        """Return a polygon of the image. Its sides are halved until great circles follow them."""
        most = len(vertices) + _MOST_VERTICES
        while len(vertices) <= most:
            steps = np.roll(vertices, -1, axis=0) - vertices
            points = self._points(vertices[:, None] + _TRIED_ALONG * steps[:, None])
            chords = points[:, -1] - points[:, 0]
            poles, lengths = np.cross(points[:, 0], chords), np.linalg.norm(chords, axis=1)
            gaps = np.abs(np.einsum("nj,nkj->nk", poles, points - points[:, :1])).max(axis=1)  # times the poles' length
            allowed = math.radians(_OUTLINE_ERROR * self._degrees["i"]) * np.linalg.norm(poles, axis=1)
            is_long = np.linalg.norm(np.diff(points, axis=1), axis=2).sum(axis=1) > 1.0
            bent = np.flatnonzero(((gaps > allowed) & (lengths > 0.0)) | is_long)
            if not len(bent):
                numbers = np.degrees(np.column_stack(angles(points[:, 0]))).ravel().tolist()
                return checked_figure("polygon", numbers, self._wcs.frame.name)
            vertices = np.insert(vertices, bent + 1, vertices[bent] + 0.5 * steps[bent], axis=0)
        raise MangleError("the region's edge is too distorted to follow; check the image's WCS")


def _on_circle(turns: Floats) -> Floats:
    return np.column_stack([np.cos(turns), np.sin(turns)])
