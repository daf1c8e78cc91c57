"""A million apertures and distances in a mask of stars, and a second call, each beside the mask's own build."""

import pickle
from collections.abc import Callable, Iterator

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

import manglecore as mc
from benchmarks.measuring import SURVEYS, Row, seconds, skipped, timed
from manglecore.geometry.vectors import unit_vectors

CHECKED = 100  # answers of each kind that are checked by other means


def rows(quick: bool) -> Iterator[Row]:
    if not SURVEYS.is_dir():
        yield skipped("apertures and distances", "the surveys are absent")
        return
    mask, build = timed(lambda: mc.build(SURVEYS / "hsc/survey.yaml", verify=False), repeat=2)
    count, stored = 10**4 if quick else 10**6, pickle.dumps(mask)
    (ra, dec), radii = mask.randoms(count, seed=1), np.random.default_rng(1).uniform(1, 6, count) / 60
    questions: dict[str, Callable[[mc.Mask, int], np.ndarray]] = {
        "fraction": lambda some, n: some.fraction(ra[:n], dec[:n], radii[:n]),
        "distance": lambda some, n: some.distance(ra[:n], dec[:n]),
        "dr": lambda some, n: some.dr(ra[:n], dec[:n], [0.02, 0.05, 0.1]),
    }

    def first_call(name: str) -> tuple[np.ndarray, float]:
        """Time a question on a copy of the mask that has built nothing yet, once its kernels are loaded."""
        questions[name](mask, 5)
        fresh = pickle.loads(stored)
        return timed(lambda: questions[name](fresh, count), repeat=1)

    def in_builds(job: str, ours: float, peer: str, error: float, builds: float, allowed: float) -> Row:
        result, target = f"{ours / build:.1f} builds, error {error:.0e}", f"{builds:g} builds, {allowed:g}"
        return Row(job, seconds(ours), peer, result, target, bool(ours <= builds * build and error <= allowed))

    shares, ours = first_call("fraction")
    by_clipping = mask.fraction_of(mc.circles(ra[:CHECKED], dec[:CHECKED], radii[:CHECKED]))
    error = np.abs(shares[: len(by_clipping)] - by_clipping).max()
    yield in_builds(f"{count:,} apertures of 1 to 6 arcmin in hsc", ours, f"a build {seconds(build)}", error, 8, 1e-9)

    distances, ours = first_call("distance")
    stars = mc.read(SURVEYS / "hsc/stars.circ.gz")._polygons.caps
    points, star_radii = unit_vectors(np.radians(ra), np.radians(dec)), 2 * np.arcsin(np.sqrt(stars[:, 3] / 2))
    # From inside the mask, the border is as far as the nearest star's disc or the field's edge.
    to_stars = [np.min(2 * np.arcsin(cdist([point], stars[:, :3]) / 2) - star_radii) for point in points[:CHECKED]]
    to_field = np.radians(mc.read(SURVEYS / "hsc/field.rect").distance(ra[:CHECKED], dec[:CHECKED]))
    error = np.abs(np.radians(distances[:CHECKED]) - np.minimum(to_stars, to_field))
    peer = timed(lambda: KDTree(stars[:, :3]).query(points), repeat=1)[1]
    peer_text = f"scipy's k-d tree on the stars' centres {seconds(peer)}"
    yield in_builds(f"{count:,} distances in hsc", ours, peer_text, error.max(), 4, 1e-12)

    for name, question in questions.items():
        first = question(mask, 5)
        second, ours = timed(lambda question=question: question(mask, 5), repeat=1)  # type: ignore[misc]
        np.testing.assert_array_equal(first, second)
        yield Row(f"a second call of {name}, with five points", seconds(ours), target="5 ms", met=ours <= 5e-3)
