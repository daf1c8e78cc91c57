# Only these rules have outputs in the results folder itself. They compute nothing, and link what the others have made.
# Their inputs are records, and never the linked files, whose time changes when Snakemake touches the outputs.
MAKERS = {name: job for job in JOBS.values() for name in job.products}
PUBLISHED = [f"{RESULTS}/{name}" for name, job in MAKERS.items() if job.rule != "report"]
SINGLE_FILES = [name for name, job in MAKERS.items() if job.rule not in ("merge", "report")]
RECEIPT = JOBS["report"].name
if workflow.is_main_process:
    RECEIPT = Results(inputs.work.parent).receipt_name(RECEIPT, products_of(JOBS, inputs.work))


rule publish_file:
    """Put one product in place."""
    input:
        record=lambda wildcards: record_of(MAKERS[wildcards.product].rule),
        config=lambda wildcards: config_files(MAKERS[wildcards.product]),
    output:
        f"{RESULTS}/{{product}}",
    log:
        f"{LOGS}/publish-{{product}}.log",
    wildcard_constraints:
        product="|".join(map(re.escape, SINGLE_FILES)) or "(?!)",  # without any, it matches nothing
    localrule: True
    resources:
        **asking(lambda wildcards: needs.Needs()),
    params:
        made=lambda wildcards: MAKERS[wildcards.product].name,
    script:
        "../scripts/publish_file.job.py"


rule publish_folder:
    """Put mask.parquet in place."""
    input:
        record=record_of("merge"),
        config=config_files(JOBS["merge"]),
    output:
        directory(f"{RESULTS}/mask.parquet"),
    log:
        f"{LOGS}/publish_folder.log",
    localrule: True
    resources:
        **asking(lambda wildcards: needs.Needs()),
    params:
        made=JOBS["merge"].name,
    script:
        "../scripts/publish_file.job.py"


rule publish_report:
    """Put the report in place, once all the other products are."""
    input:
        [ancient(path) for path in PUBLISHED],  # `finish` looks for edits to these
        records=[record_of(name) for name in JOBS],
        config=config_files(JOBS["report"]),
    output:
        [f"{RESULTS}/{name}" for name in JOBS["report"].products],
    log:
        f"{LOGS}/publish_report.log",
    localrule: True
    resources:
        **asking(lambda wildcards: needs.Needs()),
    params:
        products=products_of(JOBS, inputs.work),
    script:
        "../scripts/finish.job.py"


rule finish:
    """Leave a receipt that is named by the whole build. So a build needs neither times nor `.snakemake/` to be right."""
    input:
        rules.publish_report.output,
        PUBLISHED,
        records=[record_of(name) for name in JOBS],
    output:
        receipt=f"{RESULTS}/{RECEIPTS}/{RECEIPT}",
    log:
        f"{LOGS}/finish.log",
    localrule: True
    resources:
        **asking(lambda wildcards: needs.Needs()),
    params:
        products=products_of(JOBS, inputs.work),
    script:
        "../scripts/finish.job.py"


rule publish:
    """Another name for `all`."""
    input:
        rules.all.input,
    localrule: True
