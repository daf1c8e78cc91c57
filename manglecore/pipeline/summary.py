"""Add up the shards' records, and make summary.json. It holds no times and no paths of the machine."""

import math
import os
from collections.abc import Mapping, Sequence
from itertools import accumulate
from pathlib import Path
from typing import TYPE_CHECKING, Any

from manglecore._runtime.files import PathLike
from manglecore.pipeline.files.digests import file_digest, versions
from manglecore.pipeline.files.records import Record, read_record, write_json
from manglecore.pipeline.results import SUMMARY
from manglecore.stages.warnings import warn_after_build

if TYPE_CHECKING:
    from manglecore.config.load import Config

SUMMARY_VERSION = 1  # keys have only been added to it
SHARD_STAGES = ("balkanize", "weight", "unify", "verify")


def summed_areas(pairs: Sequence[Sequence[float]]) -> tuple[float, float]:
    """Add up the shards' areas and weighted areas."""
    return math.fsum(pair[0] for pair in pairs), math.fsum(pair[1] for pair in pairs)


def areas_after_layers(cut: Sequence[Record], layer_count: int) -> list[tuple[float, float]]:
    """Return the mask's area and weighted area after each layer, from the records of `balkanize`."""
    return [summed_areas([shard["layer_areas"][k] for shard in cut]) for k in range(layer_count)]


def merged(paths: Mapping[str, Sequence[PathLike]], layer_count: int) -> Record:
    """Add up each stage's records, and number the shards' pieces."""
    records = {stage: [read_record(path) for path in paths[stage]] for stage in SHARD_STAGES}
    finished = records["unify"]
    first_ids = accumulate((shard["polygons"] for shard in finished), initial=0)
    return {
        "polygons": sum(shard["polygons"] for shard in finished),
        "caps": sum(shard["caps"] for shard in finished),
        "longest": max((shard["longest"] for shard in finished), default=0),
        "areas": summed_areas([shard["areas"] for shard in finished]),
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


def summarize(
    config: "Config", sources: Record, mask: Record, products: Sequence[Record], warnings: list[str]
) -> dict[str, Any]:
    """Join the records of the plan, of `merge` and of the products.

    `warnings` are the config's, and must be the list in which those raised meanwhile collect.
    """
    summaries = list(zip(sources["layout"]["stack"]["source_layers"], sources["summaries"], strict=True))
    warnings += [*sources["warnings"], *mask["shard_warnings"]]
    warn_after_build(config, summaries, mask["layer_counts"], mask["weight_counts"], mask["areas"][0])
    warnings += [text for product in products for text in product["warnings"]]

    counts = [0] * len(config.layers)
    for layer, summary in summaries:
        counts[layer] += int(summary["counts"].get("polygons", 0))
    stages = {"ingest": sum(counts), "snap": sum(counts), "plan": sources["planned"]} | mask["stages"]
    if config.weight is None:
        del stages["weight"]
    inputs = sources["inputs"] | {name: digest for product in products for name, digest in product["inputs"].items()}
    return {
        "format_version": SUMMARY_VERSION,
        "name": config.name,
        "frame": config.frame,
        "polygons": mask["polygons"],
        "area_sr": mask["areas"][0],
        "weighted_area_sr": mask["areas"][1],
        "shards": len(mask["shards"]),
        "verified": config.verify,
        "verification": mask["verification"] if config.verify else None,
        "stages": stages | {"merge": mask["polygons"]},
        "layers": [
            {"name": layer.name, "combine": layer.combine, "polygons": count}
            | {"area_sr": area, "weighted_area_sr": weighted_area}
            for layer, count, (area, weighted_area) in zip(config.layers, counts, mask["layer_areas"], strict=True)
        ],
        "snap": sources["snap"],
        # Paths are spelt as in the config, so that the summary is the same wherever the survey's folder lies.
        "warnings": list(dict.fromkeys(text.replace(f"{config.folder}{os.sep}", "") for text in warnings)),
        "inputs": [{"path": name, "sha256": digest} for name, digest in inputs.items()],
        "settings": config.model_dump(mode="json"),
        "versions": versions(),
    }


def write_summary(folder: Path, summary: Mapping[str, Any], products: Sequence[Record]) -> list[str]:
    """Write summary.json with the hash of each product, those in `folder` among them. Return the products' names."""
    digests = {name: digest for product in products for name, digest in product["products"].items()}
    digests |= {path.name: file_digest(path) for path in folder.iterdir()}
    names = sorted([*digests, SUMMARY])
    write_json(folder / SUMMARY, {**summary, "products": names, "product_sha256": dict(sorted(digests.items()))})
    return names
