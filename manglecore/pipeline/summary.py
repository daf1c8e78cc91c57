"""Make summary.json from the notes of a build's jobs. It holds no times and no paths of the machine."""

from typing import Any

from manglecore.pipeline.notes import FORMAT_VERSION, read_notes
from manglecore.survey.stages import summed_areas


def summarize(provenance: dict[str, Any], notes_by_rule: dict[str, list[str]]) -> dict[str, Any]:
    """Join what the jobs counted to what was known beforehand: settings, inputs, versions, products and warnings."""
    notes = {rule: [read_notes(path) for path in paths] for rule, paths in notes_by_rule.items()}
    settings, merged = provenance["settings"], notes["merge"][0]
    verification = notes["verify"][0]["verification"] if "verify" in notes else None

    after_layers = [
        summed_areas([shard["layer_areas"][index] for shard in notes["balkanize"]])
        for index in range(len(settings["layers"]) - (settings["weight"] is None))
    ]
    if settings["weight"] is None:
        after_layers.append(merged["areas"])
    layers = [
        {"name": layer["name"], "combine": layer["combine"], "polygons": count}
        | {"area_sr": area, "weighted_area_sr": weighted_area}
        for layer, count, (area, weighted_area) in zip(
            settings["layers"], notes["ingest"][0]["layers"], after_layers, strict=True
        )
    ]
    warnings = [*provenance["warnings"], *(text for jobs in notes.values() for job in jobs for text in job["warnings"])]
    return {
        "format_version": FORMAT_VERSION,
        "name": settings["name"],
        "frame": settings["frame"],
        "polygons": merged["polygons"],
        "area_sr": merged["areas"][0],
        "weighted_area_sr": merged["areas"][1],
        "shards": len(notes["balkanize"]),
        "verified": verification is not None,
        "verification": verification,
        "stages": {
            rule: sum(job["polygons"] for job in jobs) for rule, jobs in notes.items() if jobs and "polygons" in jobs[0]
        },
        "layers": layers,
        "snap": notes["snap"][0]["snap"],
    } | (provenance | {"warnings": list(dict.fromkeys(warnings))})
