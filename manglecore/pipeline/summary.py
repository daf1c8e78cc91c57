"""Make summary.json from the jobs' records. It holds no times and no paths of the machine."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from manglecore._runtime.hashes import file_digest
from manglecore.pipeline.files.digests import FileState, versions
from manglecore.pipeline.files.records import Record, as_in_config, write_json
from manglecore.pipeline.publishing import SUMMARY
from manglecore.pipeline.terminal import plain_warnings
from manglecore.stages.warnings import warn_after_build

if TYPE_CHECKING:
    from manglecore.config.load import Config

SUMMARY_VERSION = 1  # keys have only been added to it


def summarize(
    config: "Config", sources: Record, mask: Record, products: Sequence[Record], config_warnings: list[str]
) -> dict[str, Any]:
    """Join the records of the plan, of `merge` and of the products.

    `config_warnings` are those that loading the config gave.
    """
    summaries = list(zip(sources["layout"]["stack"]["source_layers"], sources["summaries"], strict=True))
    with plain_warnings(silently=True) as of_build:
        warn_after_build(config, summaries, mask["layer_counts"], mask["weight_counts"], mask["areas"][0])
    of_products = [text for product in products for text in product["warnings"]]
    warnings = [*config_warnings, *sources["warnings"], *mask["shard_warnings"], *of_build, *of_products]

    counts = [0] * len(config.layers)
    for layer, summary in summaries:
        counts[layer] += int(summary["counts"].get("polygons", 0))
    stages = {"ingest": sum(counts), "snap": sum(counts), "plan": sources["planned"]} | mask["stages"]
    if config.weight is None:
        del stages["weight"]
    inputs = sources["inputs"] | {
        name: FileState(*state).sha256 for job in products for name, state in job["files"].items()
    }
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
        "warnings": list(dict.fromkeys(as_in_config(config, text) for text in warnings)),
        "inputs": [{"path": name, "sha256": digest} for name, digest in inputs.items()],
        "settings": config.model_dump(mode="json"),
        "versions": versions(),
    }


def write_summary(folder: Path, summary: Mapping[str, Any], products: Sequence[Record], names: Sequence[str]) -> None:
    """Write summary.json with the products' names, and the hash of each file, those in `folder` too."""
    digests = {file: digest for product in products for file, digest in product["sha256"].items()}
    digests |= {path.name: file_digest(path) for path in folder.iterdir()}
    listed = {"products": sorted(names), "product_sha256": dict(sorted(digests.items()))}
    write_json(folder / SUMMARY, {**summary, **listed})
