# Build a survey's mask: snakemake --cores N [--configfile survey.yaml]
#
#   ingest {reading} -> [snap] -> plan -> balkanize {shard} -> [weight] -> unify -> verify -> merge -> products -> report
#
# results/<name>/               the products; summary.json is published last, and has the hash of each
# results/<name>/work/          intermediates and products, named by their content, so an update finds most of them made
# results/<name>/logs/          a log for each job, and timings.tsv

import math
import os
import re
import sys
from pathlib import Path

from snakemake.exceptions import IncompleteCheckpointException
from snakemake.utils import min_version

from manglecore.config.survey import resolve_options, tolerances_of
from manglecore.formats.tables.length import estimated_rows
from manglecore.pipeline import ending, resources as needs
from manglecore.pipeline.inputs import Inputs, check_storage, snakemake_inputs, survey_of
from manglecore.pipeline.packaged import SURVEY_KEY
from manglecore.pipeline.product_jobs import product_jobs, products_of, versions_for_nodes
from manglecore.pipeline.publishing import RECEIPTS, Results
from manglecore.pipeline.files.plan import Plan
from manglecore.pipeline.files.records import read_record
from manglecore.pipeline.terminal import stopping_on_error
from manglecore.products.checks import check_columns
from manglecore.products.sizes import (
    PIXEL_LIMITS,
    RANDOMS_PER_JOB,
    check_map_sizes,
    check_randoms_size,
    random_row_bytes,
)

min_version("9.27")

IS_IMPORTED = Path(workflow.snakefile).resolve() != Path(workflow.main_snakefile).resolve()

if not (IS_IMPORTED or workflow.configfiles or SURVEY_KEY in config):

    configfile: Path(workflow.basedir, "config", "config.yaml")


survey, config_warnings = survey_of(config, workflow.configfiles, IS_IMPORTED)
RESULTS = f"results/{survey.name}"
WORK = f"{RESULTS}/work"
LOGS = f"{RESULTS}/logs"

if workflow.is_main_process:
    with stopping_on_error():
        check_storage(workflow.storage_settings)


rule all:
    input:
        lambda wildcards: [*rules.finish.input, *rules.finish.output],
    localrule: True


include: "workflow/rules/common.smk"
include: "workflow/rules/layers.smk"
include: "workflow/rules/shards.smk"
include: "workflow/rules/correlation.smk"
include: "workflow/rules/products.smk"
include: "workflow/rules/randoms.smk"
include: "workflow/rules/maps.smk"
include: "workflow/rules/report.smk"
include: "workflow/rules/publishing.smk"


if workflow.is_main_process:
    due = {name for name, job in JOBS.items() if not (inputs.work / job.record).exists()}
    with stopping_on_error():
        if due:
            check_columns(survey)
        if due & {"healpix", "maps"}:
            check_map_sizes(survey, inputs.work.parent)
        if "randoms" in due:
            check_randoms_size(survey, inputs.work.parent)


if not IS_IMPORTED:

    onstart:
        ending.start_run(Path(RESULTS))


# `manglecore run` prints these lines itself, also when there was nothing to do.
if not (IS_IMPORTED or SURVEY_KEY in config):

    onsuccess:
        with stopping_on_error():
            print(f"\n{ending.after_success(Path(RESULTS), products_of(JOBS, inputs.work))}")

    onerror:
        print(f"\n{ending.after_failure(Path(RESULTS))}", file=sys.stderr)
