"""The real surveys: the workflow and `mc.build` beside mangle's pixelize, snap, balkanize and unify."""

import importlib.util
import re
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import manglecore as mc
from benchmarks.measuring import SURVEYS, Row, apart, mangle, reference, run, seconds, skipped, speedup, timed
from benchmarks.workflows import checked_build
from manglecore.config.load import load
from manglecore.geometry.cells import ROOT
from manglecore.geometry.vectors import angles
from manglecore.resolve.cutting.descent import Shard
from manglecore.resolve.layers import ADD, INTERSECT, VETO
from manglecore.resolve.options import ResolveOptions
from manglecore.resolve.shard import cut_shard
from manglecore.stages.in_memory import snapped_layers
from manglecore.verify.check import verify

# mangle's fastest pixelization of those tried for each survey.
PIXELIZATIONS = {
    "2qz": "40,10",
    "2df": "20,10",
    "pscz": "40,10",
    "sdss": "20,14",
    "waves": "20,14",
    "hsc": "20,14",
    "desi": "20,10",
}
PAPER_PSCZ_POLYGONS = 744

# One run of mangle can only add weights, so layers that veto or intersect add these, which are decoded afterwards.
_VETOED, _LET_THROUGH = -1e8, 1e4
# mangle's areas can be wrong in the third digit, and its time still counts.
_MANGLE_RTOL = 1e-2


def _config(name: str) -> Path:
    return SURVEYS / name / "survey.yaml"


def _ours(name: str) -> tuple[float, float, int]:
    warnings.simplefilter("ignore", mc.MangleWarning)
    mask, bare = timed(lambda: mc.build(_config(name), verify=False), 5)
    wanted = reference(name)
    np.testing.assert_allclose(
        [mask.area, mask.weighted_area], [wanted["area_sr"], wanted["weighted_area_sr"]], wanted["rtol"]
    )
    layers, areas = snapped_layers(load(_config(name)))[0], (mask.area, mask.weighted_area)
    return bare, timed(lambda: verify(layers, mask._polygons, areas=areas), 5)[1], len(mask)


def _decode(path: Path, gated: bool) -> None:
    def weight(match: re.Match[str]) -> str:
        total = float(match[1])
        return f" {0 if total < (_LET_THROUGH if gated else 0) else total % _LET_THROUGH} weight"

    path.write_text(re.sub(r" (\S+) weight", weight, path.read_text()))


def mangle_seconds(name: str, pixelization: str) -> float:
    """Return the CPU time of mangle's four programs on the polygons that we read from a survey's files."""
    config = load(_config(name))
    polygons, starts, modes = snapped_layers(config.model_copy(update={"snap": None}))[0][:3]
    mode, adds = np.repeat(modes, np.diff(starts)), ADD in modes
    weights = np.select([mode == VETO, mode == INTERSECT], [_VETOED if adds else 0.0, _LET_THROUGH], polygons.weights)
    tolerance = "2" if config.snap else "1e-4"
    steps = {
        "pixelize": [f"-Ps{pixelization}"],
        "snap": [f"-{flag}{tolerance}" for flag in "abt"],
        "balkanize": ["-Ba" if adds else "-Bl"],
        "unify": [],
    }
    with tempfile.TemporaryDirectory() as folder:
        source, total = Path(folder, "input.ply"), 0.0
        mc.Mask(polygons.replace(weights=weights, pixels=0, ids=np.arange(len(polygons)))).write(source)
        for program, flags in steps.items():
            target = Path(folder, f"{program}.ply")
            total += run([mangle(program), "-q", "-m1e-5", *flags, source, target]).cpu
            if program == "balkanize" and adds:
                _decode(target, INTERSECT in modes)
            source = target
        area = sum(map(float, re.findall(r"(\S+) str\)", source.read_text())))
    np.testing.assert_allclose(area, reference(name)["area_sr"], _MANGLE_RTOL)
    return total


def _slow_path(name: str) -> Row:
    cut = cut_shard(Shard(ROOT, snapped_layers(load(_config(name)))[0]), ResolveOptions())
    asked, slow = cut.predicates, cut.slow_predicates
    return Row(f"double-double in `{name}`", f"{slow:,} of {asked:,} questions", result=f"{slow / asked:.4%}")


def _healsparse_seconds() -> float:
    import healsparse

    polygons, starts = snapped_layers(load(_config("hsc")))[0][:2]
    caps = polygons.take(slice(starts[1], None)).caps
    ra, dec = np.degrees(angles(caps[:, :3]))
    radii = np.degrees(2 * np.arcsin(np.sqrt(caps[:, 3] / 2)))
    west, east, south, north = map(float, (SURVEYS / "hsc" / "field.rect").read_text().split()[-4:])
    start = time.process_time()
    sky = healsparse.HealSparseMap.make_empty(128, 32768, bool, bit_packed=True)
    sky |= healsparse.Box(ra1=west, ra2=east, dec1=south, dec2=north, value=True)
    holes = [
        healsparse.Circle(ra=a, dec=d, radius=r, value=True).get_pixels(nside=32768)
        for a, d, r in zip(ra, dec, radii, strict=True)
    ]
    sky.update_values_pix(np.concatenate(holes), False, check_unique=False)
    elapsed = time.process_time() - start
    np.testing.assert_allclose(sky.get_valid_area(degrees=False), reference("hsc")["area_sr"], 1e-2)
    return elapsed


def rows(quick: bool) -> Iterator[Row]:
    if not SURVEYS.is_dir():
        yield skipped("builds", f"no surveys in {SURVEYS}")
        return
    warnings.simplefilter("ignore", mc.MangleWarning)
    for name in ["waves"] if quick else PIXELIZATIONS:
        (ours, verifying, count), peak = apart(_ours, name)
        whole = checked_build(name)
        times = [
            (f"workflow: `{name}`", whole.usage.wall, None, whole.largest_job_mb),
            (f"build `{name}`", ours, 50, peak),
        ]
        peer = mangle_seconds(name, PIXELIZATIONS[name]) if mangle("balkanize") else None
        for job, spent, target, megabytes in times:
            if peer:
                yield speedup(job, spent, "mangle", peer, target, megabytes)
            else:
                yield Row(job, seconds(spent), "skipped: MANGLE_BIN is not set", peak_mb=megabytes)
        if name == "hsc" and importlib.util.find_spec("healsparse"):
            peer, peer_peak = apart(_healsparse_seconds)
            yield speedup("build `hsc`", ours, f"healsparse, nside 32768, {peer_peak:.0f} MB,", peer, 1, peak)
        elif name == "hsc":
            yield skipped("build `hsc` beside healsparse", "healsparse is not installed")
        most = PAPER_PSCZ_POLYGONS if name == "pscz" else reference(name)["mangle_polygons"]
        yield Row(f"polygons in `{name}`", f"{count:,}", target=f"at most {most:,}", met=count <= most)
        yield Row(
            f"verify `{name}`",
            seconds(verifying),
            "",
            f"{verifying / ours:.2f} of the build",
            "under 1",
            verifying < ours,
        )
        yield _slow_path(name)
