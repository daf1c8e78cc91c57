"""One function for each rule that makes products from the finished mask."""

from pathlib import Path
from typing import Any

from manglecore.formats.header import Header
from manglecore.pipeline import store
from manglecore.pipeline.digests import check_unchanged
from manglecore.pipeline.jobs import Stamps, load_pieces
from manglecore.pipeline.notes import write_json
from manglecore.pipeline.results import SUMMARY

# Each function imports what it alone needs, as every job is a new process.


def export(merged: str, frame: str, pixelization: str | None, products: list[str], threads: int) -> None:
    from manglecore.formats.writer import write

    paths, header = _by_name(products), Header.finished(frame)
    polygons, areas = load_pieces(merged)
    write(paths["mask.fits"], polygons, header, areas=areas, threads=threads)
    if pixelization is None:
        write(paths["mask.ply"], polygons, header, areas=areas, threads=threads)
        return
    from manglecore.formats.mangle.pixels import pixelized

    scheme = int(pixelization[:-1]), pixelization[-1]
    write(paths["mask.ply"], pixelized(polygons, *scheme), header._replace(pixelization=scheme), threads=threads)


def harmonize_part(shards: list[str], lmax: int, coefficients: str, threads: int) -> None:
    from manglecore.geometry.polygons import Polygons
    from manglecore.measure.harmonics import harmonics

    polygons = Polygons.concatenate([load_pieces(path)[0] for path in shards])
    store.save(coefficients, {"alm": harmonics(polygons, lmax, threads)})


def harmonize(merged: str, parts: list[str], lmax: int, products: list[str], threads: int) -> None:
    from manglecore.formats.products.harmonics import write_alm, write_spectrum

    if parts:
        alm = store.load(parts[0])["alm"]
        for path in parts[1:]:
            alm += store.load(path)["alm"]
    else:
        from manglecore.measure.harmonics import harmonics

        alm = harmonics(load_pieces(merged)[0], lmax, threads)
    for name, product in _by_name(products).items():
        (write_spectrum if name == "spectrum.ecsv" else write_alm)(product, alm)


def randoms_part(merged: str, settings: dict[str, Any], start: str, stop: str, points: str, threads: int) -> None:
    from manglecore.formats.products.randoms import write_randoms

    polygons, areas = load_pieces(merged)
    write_randoms(points, polygons, **settings, start=int(start), stop=int(stop), areas=areas, threads=threads)


def randoms(merged: str, parts: list[str], settings: dict[str, Any], products: list[str], threads: int) -> None:
    from manglecore.formats.products.randoms import join_randoms

    if parts:
        join_randoms(products[0], parts)
    else:
        randoms_part(merged, settings, "0", str(settings["count"]), products[0], threads)


def healpix(merged: str, frame: str, settings: dict[str, Any], products: list[str], threads: int) -> None:
    from manglecore.formats.healpix.write import write_healsparse, write_map, write_moc
    from manglecore.measure.healpix.coverage import coverage

    paths, nside, nest = _by_name(products), settings["nside"], settings["nest"]
    covered = coverage(load_pieces(merged)[0], nside, nest=nest, threads=threads)
    write_map(paths["healpix.fits"], nside, *covered, nest=nest, frame=frame, partial=settings["partial"])
    if "healpix.hsp" in paths:
        write_healsparse(paths["healpix.hsp"], nside, *covered, nest=nest)
    if "moc.fits" in paths:
        write_moc(paths["moc.fits"], nside, *covered, nest=nest, frame=frame)


def rr(merged: str, settings: dict[str, Any], products: list[str], threads: int) -> None:
    from manglecore.catalogues.correlation_tables import write_rr

    write_rr(products[0], load_pieces(merged)[0], theta=settings["theta"], rtol=settings["rtol"], threads=threads)


def dr(merged: str, frame: str, settings: dict[str, Any], stamps: Stamps, products: list[str], threads: int) -> None:
    from manglecore.catalogues.correlation_tables import write_dr

    data = settings["data"] | {"file": Path(next(iter(stamps)))}
    write_dr(products[0], load_pieces(merged)[0], theta=settings["theta"], data=data, mask_frame=frame, threads=threads)
    check_unchanged(stamps)


def report(
    merged: str,
    shown: list[str],
    provenance: dict[str, Any],
    notes_by_rule: dict[str, list[str]],
    products: list[str],
    threads: int,
) -> None:
    from manglecore.pipeline.summary import summarize
    from manglecore.report.page import write_page
    from manglecore.report.plot import write_picture

    paths, summary = _by_name([*products, *shown]), summarize(provenance, notes_by_rule)
    polygons, areas = load_pieces(merged)
    write_picture(paths["mask.png"], polygons, frame=summary["frame"], title=summary["name"], threads=threads)
    spectrum, rr = paths.get("spectrum.ecsv"), paths.get("rr.ecsv")
    write_page(
        paths["report.html"],
        summary,
        polygons,
        areas,
        picture=paths["mask.png"],
        spectrum=spectrum,
        rr=rr,
        threads=threads,
    )
    write_json(paths[SUMMARY], summary)


def _by_name(paths: list[str]) -> dict[str, Path]:
    return {Path(path).name: Path(path) for path in paths}
