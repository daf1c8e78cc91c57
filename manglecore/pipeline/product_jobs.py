"""The jobs that make a survey's products, each with a folder in work/products/ that is named by all that it depends on.

Snakemake judges a file of fixed name by times, and by what it remembers in `.snakemake/`. A name that changes with the
inputs needs neither: the job runs if its folder is not there.
"""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from manglecore._runtime.hashes import key_of
from manglecore.config.sources import catalogue_paths, column_paths
from manglecore.pipeline.inputs import Inputs
from manglecore.pipeline.making import JOB_RECORD, ProductJob


def product_jobs(inputs: Inputs, config_warnings: list[str], is_on_a_node: bool = False) -> dict[str, ProductJob]:
    """Return the jobs that a survey's config asks for, by their rules. `report` is the last."""
    survey, jobs = inputs.survey, {}

    def add(rule: str, products: Sequence[str], settings: Sequence[Any], files: Sequence[Path] = ()) -> None:
        settings_key = inputs.product_key(rule, *settings)
        identity = key_of(settings_key, inputs.plan_key, survey.verify)
        records = sorted(inputs.work.glob(f"products/{rule}/{identity}-*/{JOB_RECORD}")) if files else []
        version = inputs.version(files, {record.parent.name.partition("-")[2]: record for record in records})
        if is_on_a_node:  # by now a rule of the user's may have made the files that the main process found missing
            version = os.environ.get(_variable(identity), version)
        jobs[rule] = ProductJob(rule, f"{identity}-{version}", settings_key, products, files)

    correlation = survey.correlation
    regions = correlation.jackknife if correlation else None

    add("merge", ["mask.parquet"], [len(survey.layers)])
    if survey.export:
        add("export", [f"mask.{kind}" for kind in survey.export], [survey.export, survey.pixelization])
    if survey.harmonics:
        wlm = ["harmonics.wlm"] if survey.harmonics.wlm else []
        add("harmonize", ["harmonics.fits", "spectrum.ecsv", *wlm], [survey.harmonics])
    if regions:
        add("regions", ["regions.fits"], [regions])
    if survey.randoms:
        # The columns can change while the mask does not. The content of their layers' files is in the ingest records.
        columns = [item for pair in survey.columns.items() for item in pair]
        layers = [[reading.identity, list(reading.sources)] for reading in inputs.for_columns]
        names = [layer.name for layer in survey.layers if columns]
        add("randoms", ["randoms.fits"], [survey.randoms, regions, *columns, layers, names], column_paths(survey))
    if healpix := survey.healpix:
        wanted = {"healpix.fits": True, "healpix.hsp": healpix.healsparse, "moc.fits": healpix.moc}
        add("healpix", [name for name in wanted if wanted[name]], [healpix])
    if maps := survey.maps:
        settings = [maps, list(maps.values)]  # the order of the columns counts too
        add("maps", ["maps.fits", *(f"maps_{name}.hsp" for name in maps.values if maps.healsparse)], settings)
        add("maps_picture", [], settings)
    if correlation:
        tables = ["rr.ecsv", "rr_jackknife.ecsv"] if regions else ["rr.ecsv"]
        add("rr", tables, [correlation.theta, correlation.rr_rtol, regions])
    if correlation and correlation.data:
        tables = ["dr.ecsv", "dr_jackknife.ecsv"] if regions else ["dr.ecsv"]
        add("dr", tables, [correlation], catalogue_paths(survey))
    if inputs.weights and survey.weight and survey.weight.sectors:
        add("sectors", ["sectors.ecsv"], [inputs.weights.identity])
    add("picture", [], [survey.name, [layer.name for layer in survey.layers]])
    everything = [survey, list(survey.columns), config_warnings, [job.name for job in jobs.values()]]
    add("report", ["mask.png", "report.html", "summary.json"], everything)
    return jobs


def versions_for_nodes(jobs: Mapping[str, ProductJob]) -> dict[str, str]:
    """Return the environment variables by which a cluster's nodes name the jobs' folders as this process does."""
    names = [job.name.partition("-") for job in jobs.values() if job.files]
    return {_variable(identity): version for identity, _, version in names}


def _variable(identity: str) -> str:
    return f"MANGLECORE_VERSION_{identity}"


def products_of(jobs: Mapping[str, ProductJob], work: Path) -> list[tuple[str, str]]:
    """List every product's name, after the record of the job that makes it. summary.json is the last."""
    return [(str(work / job.record), name) for job in jobs.values() for name in job.products]
