"""Harmonics of 2qz, beside mangle's harmonize and beside the ducc0 call that they rest on."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import manglecore as mc
from benchmarks.measuring import SURVEYS, Row, mangle, run, seconds, skipped, speedup, timed
from manglecore._runtime.arrays import Complexes
from manglecore.measure import harmonics
from manglecore.measure.net_edges import net_edges_in_portions
from manglecore.products.harmonics import read_alm


def rows(quick: bool) -> Iterator[Row]:
    if not (SURVEYS / "2qz").is_dir():
        yield skipped("harmonics of 2qz", f"not found in {SURVEYS}")
        return
    mask = mc.build(SURVEYS / "2qz" / "survey.yaml", verify=False)
    yield _beside_harmonize(mask, 16 if quick else 100)
    yield _beside_ducc0(mask, 300 if quick else 1000)


def _check(alm: Complexes, reference: Complexes) -> None:
    """Compare the degrees that the reference has."""
    shared = harmonics._degrees(harmonics.lmax_of(alm)) <= harmonics.lmax_of(reference)
    assert np.abs(alm[shared] - reference).max() < 1e-10 * reference[0].real


def _beside_harmonize(mask: mc.Mask, lmax: int) -> Row:
    job, program = f"harmonics of 2qz, l = {lmax}", mangle("harmonize")
    if program is None:
        return skipped(job, "MANGLE_BIN does not hold harmonize")
    alm, ours = timed(lambda: mask.harmonics(lmax))
    with tempfile.TemporaryDirectory() as folder:
        mask.write(Path(folder, "mask.ply"))
        theirs = run([program, "-q", f"-l{lmax}", "mask.ply", "mask.wlm"], cwd=folder).cpu
        _check(alm, read_alm(Path(folder, "mask.wlm")))
    return speedup(job, ours, "harmonize", theirs, 1000 if lmax == 100 else None)


def _beside_ducc0(mask: mc.Mask, lmax: int) -> Row:
    alm, ours = timed(lambda: mask.harmonics(lmax))
    _check(alm, read_alm(SURVEYS / "2qz" / "reference.wlm"))
    edges = net_edges_in_portions(mask._polygons, 1)
    nodes = [harmonics._nodes(*batch) for batch in harmonics._batches(edges, lmax)]
    _, alone = timed(lambda: [harmonics._transform(*batch, lmax) for batch in nodes])
    peer, ratio = f"ducc0 alone {seconds(alone)}", ours / alone
    return Row(f"harmonics of 2qz, l = {lmax}", seconds(ours), peer, f"{ratio:.2f}x its time", "within 2x", ratio <= 2)
