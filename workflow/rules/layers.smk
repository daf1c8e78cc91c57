rule ingest:
    """Read one large file, or several small ones, and file their polygons by sky cell."""
    input:
        lambda wildcards: users_files(inputs.reading(wildcards.reading).files),
    output:
        runs=f"{WORK}/ingest/{{reading}}.runs",
        record=f"{WORK}/ingest/{{reading}}.read.json",
    log:
        f"{LOGS}/ingest-{{reading}}.log",
    wildcard_constraints:
        reading=f"{KEY}-{KEY}",
    resources:
        **asking(lambda wildcards: needs.for_reading(inputs.reading(wildcards.reading).size)),
    params:
        survey=survey,
        reading=lambda wildcards: inputs.reading(wildcards.reading),
    script:
        "../scripts/ingest.job.py"


# The rule knows where `work` is, also under a module's prefix.
inputs = Inputs(survey, Path(rules.ingest.output.runs).parents[1])
options = resolve_options(survey)
JOBS = product_jobs(inputs, config_warnings, not workflow.is_main_process)
os.environ.update(versions_for_nodes(JOBS))
INGESTED = [f"{WORK}/ingest/{reading.name}" for reading in inputs.ingests]
INPUT_BYTES = sum(reading.size for reading in inputs.ingests)
IS_SMALL = INPUT_BYTES < needs.SMALL_SURVEY_BYTES


rule snap:
    """Move edges that nearly coincide onto each other. Without `snap`, only make equal those that differ by rounding."""
    input:
        runs=[f"{stem}.runs" for stem in INGESTED],
        records=[f"{stem}.read.json" for stem in INGESTED],
    output:
        runs=f"{WORK}/snap/{inputs.snap_key}.runs",
        record=f"{WORK}/snap/{inputs.snap_key}.json",
    log:
        f"{LOGS}/snap.log",
    localrule: IS_SMALL
    resources:
        **asking(lambda wildcards: needs.for_snapping(INPUT_BYTES)),
    params:
        layout=inputs.layout,
        tolerances=tolerances_of(survey),
    script:
        "../scripts/snap.job.py"


rule prepare_weights:
    """Read the table, map or catalogue that weights come from, or find all that a weight function depends on."""
    input:
        lambda wildcards: users_files(inputs.reading(wildcards.reading).files),
    output:
        weights=f"{WORK}/prepare_weights/{{reading}}.npz",
        sectors=[f"{WORK}/prepare_weights/{{reading}}.ecsv"] if survey.weight and survey.weight.sectors else [],
        record=f"{WORK}/prepare_weights/{{reading}}.read.json",
    log:
        f"{LOGS}/prepare_weights-{{reading}}.log",
    wildcard_constraints:
        reading=f"{KEY}-{KEY}",
    localrule: IS_SMALL
    resources:
        **asking(lambda wildcards: needs.for_snapping(inputs.reading(wildcards.reading).size)),
    params:
        survey=survey,
        reading=lambda wildcards: inputs.reading(wildcards.reading),
    script:
        "../scripts/prepare_weights.job.py"


PREPARED = inputs.weights and f"{WORK}/prepare_weights/{inputs.weights.name}"


checkpoint plan:
    """Divide the sky into shards, each named by its content."""
    input:
        runs=[f"{stem}.runs" for stem in INGESTED],
        records=[f"{stem}.read.json" for stem in INGESTED],
        snapped=[] if options.weld else rules.snap.output,
        weights=[f"{PREPARED}.npz", f"{PREPARED}.read.json"] if PREPARED else [],
    output:
        plan=f"{WORK}/plan.json",
        sources=f"{WORK}/sources.json",
        record=f"{WORK}/plan/plan-{inputs.plan_key}.json",
    log:
        f"{LOGS}/plan.log",
    localrule: IS_SMALL
    threads: needs.threads(INPUT_BYTES // 1000, workflow.resource_settings.cores)
    resources:
        **asking(lambda wildcards: needs.for_all_shards(needs.work_of_input(INPUT_BYTES))),
    params:
        layout=inputs.layout,
        options=options,
        max_polygons=survey.shards.max_polygons,
    script:
        "../scripts/plan.job.py"


# The shards' jobs read these files through sources.json. Every later rule lists them, so that one which is lost is
# made again.
PLANNED = [*rules.plan.input, rules.plan.output.record]
