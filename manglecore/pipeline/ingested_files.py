"""Open a survey's ingested polygons, and fetch a shard by the name that its content gives it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from manglecore._runtime.arrays import Floats
from manglecore._runtime.files import PathLike
from manglecore._runtime.hashes import key_of, key_of_arrays
from manglecore._runtime.threads import ordered_map
from manglecore.errors import InputError, MangleError
from manglecore.geometry.polygons import Polygons
from manglecore.pipeline.files.buckets import check_runs, map_runs
from manglecore.pipeline.files.digests import FileState, mask_code_key
from manglecore.pipeline.files.plan import cell_of
from manglecore.pipeline.files.records import Record, read_record
from manglecore.pipeline.files.shards import load_arrays
from manglecore.resolve.buckets import Selection
from manglecore.resolve.options import LayerStack, ResolveOptions
from manglecore.stages.ingested import Ingested, SourceSummary

if TYPE_CHECKING:
    from manglecore.stages.weigh import Weights

_CHANGED = "the survey, or manglecore, changed after this job was planned; run the build again"


def open_ingested(work: Path, layout: Record, *, is_checked: bool = False, threads: int = 1) -> Ingested:
    """Map the files that `Inputs.layout` lists, and the snapped polygons if it names those too."""
    files = {work / "ingest" / f"{name}.runs": sources for name, sources in layout["ingests"].items()}
    snapped = [work / "snap" / layout["snapped"]] if layout.get("snapped") else []
    if is_checked:
        list(ordered_map(check_runs, [*files, *snapped], threads))
    runs = [run for file, sources in files.items() for run in map_runs(file, sources)]
    ingested = Ingested.of(runs, LayerStack(**layout["stack"]))
    return ingested.with_snapped(map_runs(snapped[0])[0]) if snapped else ingested


def source_summaries(layout: Record, records: Sequence[Record]) -> list[SourceSummary]:
    """Put what the ingest jobs' records say of each source in the order of the sources."""
    summaries: dict[int, SourceSummary] = {}
    for numbers, record in zip(layout["ingests"].values(), records, strict=True):
        summaries.update(zip(numbers, record["sources"], strict=True))
    return [summaries[number] for number in range(len(summaries))]


def sources_record(
    layout: Record, ingested: Sequence[PathLike], snapped: Sequence[PathLike], weights: Sequence[PathLike]
) -> tuple[Record, list[str]]:
    """Return the content of sources.json, and the warnings so far.

    `ingested` are the ingest jobs' records. `snapped` and `weights` are each a file of arrays and its record, or empty.
    """
    readings = [read_record(path) for path in [*ingested, *weights[1:]]]
    snapping = read_record(snapped[1]) if snapped else {"snap": None, "warnings": []}
    return {
        "layout": layout | {"snapped": Path(snapped[0]).name if snapped else None},
        "weights": Path(weights[0]).name if weights else None,
        "summaries": source_summaries(layout, readings[: len(ingested)]),
        "snap": snapping["snap"],
        "inputs": {name: FileState(*state).sha256 for record in readings for name, state in record["files"].items()},
    }, [text for record in [*readings, snapping] for text in record["warnings"]]


def open_weights(work: Path, sources: Record) -> "Weights | None":
    if sources["weights"] is None:
        return None
    from manglecore.stages.weigh import Weights

    return Weights.from_arrays(load_arrays(work / "prepare_weights" / sources["weights"]))


def shard_name(cell: int, selection: Selection, options: ResolveOptions) -> str:
    """Name a shard by all that its pieces depend on, which is not where its polygons stood in their files."""
    polygons, starts, modes, at_least = selection.layers
    arrays = {name: getattr(polygons, name) for name in ("caps", "offsets", "weights", "continues_shape")}
    content = key_of_arrays(arrays | {"starts": starts, "modes": modes, "at_least": at_least})
    return f"{cell}-{key_of(content, options._replace(unify=True), mask_code_key())}"


def key_of_values(selection: Selection) -> str:
    return key_of_arrays({"values": selection.placed.values})


@contextmanager
def planned_polygons(sources: PathLike) -> Iterator[Ingested]:
    """Map the polygons that the plan's `sources.json` lists.

    `plan` has checked their files, and a shard's name checks the part that it reads. So they are read whole again
    only if the block fails, to see whether damage is the cause.
    """
    work, layout = Path(sources).parent, read_record(sources)["layout"]
    try:
        yield open_ingested(work, layout)
    except Exception:
        open_ingested(work, layout, is_checked=True)
        raise


def read_weights(sources: PathLike, shard: str) -> "Weights":
    """Return a shard's part of the weights that the plan's `sources.json` names."""
    weights = open_weights(Path(sources).parent, read_record(sources))
    if weights is None:
        raise MangleError("this survey has no `weight` section")
    return weights.within(cell_of(shard))


def check_function_unchanged(sources: PathLike, weights: "Weights") -> None:
    """Refuse new weights if the function's files, which each job loads afresh, are no longer those that were hashed."""
    from manglecore.weights.by_function import WeightsByFunction

    if not isinstance(weights.source, WeightsByFunction):
        return
    prepared = Path(sources).parent / "prepare_weights" / read_record(sources)["weights"]
    for name, state in read_record(prepared.with_suffix(".read.json"))["files"].items():
        path = Path(weights.source.folder, name)
        if not FileState(*state).is_held_by(path):
            raise InputError(path, None, "this file changed during the build; run the build again")


def check_options(sources: PathLike, options: ResolveOptions) -> None:
    """A job on a cluster reads the config again, and must find the settings that its files were named by."""
    if list(options) != read_record(sources)["options"]:
        raise MangleError(_CHANGED)


def read_shard(sources: PathLike, shard: str, options: ResolveOptions, values_key: str | None = None) -> Selection:
    """Fetch a shard's polygons, which must be those that it was named by. So must their values, if a key is given."""
    with planned_polygons(sources) as ingested:
        selection = ingested.buckets.select(cell_of(shard))
        if shard_name(cell_of(shard), selection, options) != shard or (
            values_key and values_key != key_of_values(selection)
        ):
            raise MangleError(_CHANGED)
    return selection


def layer_of(selection: Selection, layer: int) -> tuple[Polygons, Floats]:
    """Return one layer's polygons in a shard, and for each a row of the values that maps sum."""
    rows = slice(*selection.layers.starts[layer : layer + 2])
    return selection.layers.polygons.take(rows), selection.placed.values[rows]
