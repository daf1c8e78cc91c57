rule picture:
    """Draw the mask. What is drawn of each shard is kept, so that after an update only the changed ones are drawn."""
    input:
        planned=PLANNED,
        shards=finished_shards,
        records=records_of_shards("balkanize", "unify"),
    output:
        picture=f"{WORK}/{JOBS['picture'].folder}/mask.png",
        record=record_of("picture"),
    log:
        f"{LOGS}/picture.log",
    priority: 1  # it is the longest of a small survey's last jobs
    localrule: IS_SMALL
    resources:
        **product_resources(),
    params:
        job=JOBS["picture"],
        name=survey.name,
        frame=survey.frame,
        layers=[layer.name for layer in survey.layers],
    script:
        "../scripts/picture.job.py"


rule report:
    """Write the page and the summary."""
    input:
        sources=f"{WORK}/sources.json",
        planned=PLANNED,
        mask=record_of("merge"),
        records=[record_of(name) for name in JOBS if name != "report"],
        picture=record_of("picture"),
    output:
        outputs_of("report"),
        record=record_of("report"),
    log:
        f"{LOGS}/report.log",
    localrule: True
    resources:
        **asking(lambda wildcards: needs.Needs()),
    params:
        job=JOBS["report"],
        survey=survey,
        warnings=config_warnings,
        names=[name for job in JOBS.values() for name in job.products],
    script:
        "../scripts/report.job.py"
