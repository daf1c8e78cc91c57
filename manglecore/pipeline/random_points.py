"""What the rules `randoms` and `randoms_part` share: they draw the same catalogue, whole or a range at a time."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from manglecore._runtime.files import PathLike
from manglecore._runtime.hashes import file_digest
from manglecore.pipeline.files.records import discarded, read_record, write_record
from manglecore.pipeline.files.shards import StoredMask
from manglecore.pipeline.making import made_file
from manglecore.products.jackknife import read_division
from manglecore.products.randoms import join_randoms, write_randoms
from manglecore.products.sizes import randoms_count

if TYPE_CHECKING:
    from manglecore.queries.by_cell import ColumnsByCell


def draw_range(snakemake: Any, path: PathLike, start: int = 0, stop: int | None = None) -> None:
    """Write some of a survey's random points, with all their columns."""
    given, survey = snakemake.input, snakemake.params.survey
    mask, drawn = StoredMask(given.mask, given.shards), None
    if survey.randoms.draw:
        from manglecore.products.drawn_columns import read_drawn

        drawn = read_drawn(survey)
    write_randoms(
        path,
        mask.parts,
        randoms_count(survey, mask.record["areas"][0]),
        survey.randoms.seed,
        start=start,
        stop=stop,
        frame=survey.frame,
        uniform=survey.randoms.uniform,
        region_at=read_division(made_file(given.regions[0], "regions.fits")).region_at if given.regions else None,
        columns_at=_columns(snakemake).at if survey.columns else None,
        drawn=drawn,
        threads=snakemake.threads,
    )


def _columns(snakemake: Any) -> "ColumnsByCell":
    """Map the ingested polygons of the layers that the columns read."""
    from manglecore.pipeline.ingested_files import open_ingested
    from manglecore.queries.by_cell import ColumnsByCell

    sources, work = read_record(snakemake.input.sources), Path(snakemake.input.sources).parent
    layout = sources["layout"]
    layout["ingests"] = {
        name: numbers
        for name, numbers in layout["ingests"].items()
        if name.partition("-")[0] in snakemake.params.ingests
    }
    ingested = open_ingested(work, layout, is_checked=True, threads=snakemake.threads)
    return ColumnsByCell(snakemake.params.survey, ingested, sources["summaries"], snakemake.threads)


def write_part(snakemake: Any, path: PathLike, start: int, stop: int) -> None:
    """Draw a range, and note beside it its hash and those that the user's files had when it began."""
    read = list(map(file_digest, snakemake.params.job.files))
    draw_range(snakemake, path, start, stop)
    write_record(f"{path}.json", {"sha256": file_digest(Path(path)), "read": read})


def join_parts(snakemake: Any, path: PathLike) -> None:
    read = list(map(file_digest, snakemake.params.job.files))
    stale = [part for part in snakemake.input.parts if read_record(f"{part}.json")["read"] != read]
    if errors := [discarded(part, "was drawn from a file that has since changed") for part in stale]:
        raise errors[0]
    join_randoms(path, snakemake.input.parts)
