"""The stage `merge`: add up the shards' records, and gather their files as mask.parquet."""

import math
from collections.abc import Mapping, Sequence
from itertools import accumulate
from pathlib import Path

from manglecore._runtime.files import PathLike
from manglecore._runtime.hashes import file_digest
from manglecore.formats.parquet.description import write_index
from manglecore.pipeline.files.records import Record, discarded, read_record
from manglecore.pipeline.making import link_or_copy

SHARD_STAGES = ("balkanize", "weight", "unify", "verify")


def summed_areas(pairs: Sequence[Sequence[float]]) -> tuple[float, float]:
    """Add up the shards' areas and weighted areas."""
    return math.fsum(pair[0] for pair in pairs), math.fsum(pair[1] for pair in pairs)


def areas_after_layers(cut: Sequence[Record], layer_count: int) -> list[tuple[float, float]]:
    """Return the mask's area and weighted area after each layer, from the records of `balkanize`."""
    return [summed_areas([shard["layer_areas"][k] for shard in cut]) for k in range(layer_count)]


def records_by_stage(paths: Sequence[PathLike]) -> dict[str, list[Record]]:
    """Read some of the shards' records, each of which lies in the folder of its stage."""
    return {stage: [read_record(path) for path in paths if Path(path).parent.name == stage] for stage in SHARD_STAGES}


def merged(records: Mapping[str, Sequence[Record]], layer_count: int) -> Record:
    """Add up each stage's records, and number the shards' pieces."""
    finished = records["unify"]
    first_ids = accumulate((shard["polygons"] for shard in finished), initial=0)
    return {
        "polygons": sum(shard["polygons"] for shard in finished),
        "caps": sum(shard["caps"] for shard in finished),
        "longest": max((shard["longest"] for shard in finished), default=0),
        "areas": summed_areas([(shard["area"], shard["weighted_area"]) for shard in finished]),
        "shards": [
            {key: shard[key] for key in ("cell", "polygons", "caps", "digest")} | {"first_id": first_id}
            for shard, first_id in zip(finished, first_ids, strict=False)
        ],
        "stages": {stage: sum(shard["polygons"] for shard in records[stage]) for stage in SHARD_STAGES[:3]},
        "layer_areas": areas_after_layers(records["balkanize"], layer_count),
        "layer_counts": [shard["layer_counts"] for shard in records["balkanize"]],
        "weight_counts": [shard["weight_counts"] for shard in records["weight"]],
        "verification": _summed_verification([shard["verification"] for shard in records["verify"]]),
        "shard_warnings": [text for stage in SHARD_STAGES for shard in records[stage] for text in shard["warnings"]],
    }


def _summed_verification(shards: Sequence[Record]) -> Record:
    counts = ("edge_probes", "random_probes", "regions", "sampled_regions")
    areas = ("area_sr", "weighted_area_sr", "area_imbalance_sr")
    return {key: sum(shard[key] for shard in shards) for key in (*counts, *areas)}


def write_mask_folder(folder: Path, files: Sequence[PathLike], entries: Sequence[Record], frame: str) -> None:
    """Make mask.parquet from the shards' files. Each is named by its content, so an update leaves the others alone."""
    folder.mkdir()
    names = [f"{entry['cell']}-{entry['digest']}.parquet" for entry in entries]
    for file, name, entry in zip(map(Path, files), names, entries, strict=True):
        if not file_digest(file).startswith(entry["digest"]):
            raise discarded(file, "is damaged")
        link_or_copy(file, folder / name)
    write_index(folder, entries, names, frame)
