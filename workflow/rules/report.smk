rule picture:
    """Draw the mask. What is drawn of each shard is kept, so that after an update only the changed ones are drawn."""
    input:
        plan=f"{WORK}/plan.json",
        shards=finished_shards,
        records=of_all_shards("unify", ".json"),
        cut=of_all_shards("balkanize", ".json"),
    output:
        picture=f"{WORK}/picture/mask.png",
        record=f"{WORK}/picture/picture-{inputs.product_key(survey.name, [x.name for x in survey.layers])}.json",
    log:
        f"{LOGS}/picture.log",
    priority: 1  # it is the longest of a small survey's last jobs
    localrule: IS_SMALL
    resources:
        **product_resources(),
    params:
        name=survey.name,
        frame=survey.frame,
        layers=[layer.name for layer in survey.layers],
    script:
        "../scripts/picture.py"


rule report:
    """Write the page and, last of all, the summary."""
    input:
        sources=f"{WORK}/sources.json",
        mask=rules.merge.output.mask,
        picture=rules.picture.output.picture,
        figures=[rules.picture.output.record, *(rules.maps_picture.output if survey.maps else [])],
        products=product_files,
        records=lambda wildcards: [output.record for output in PRODUCTS],
    output:
        update(f"{RESULTS}/mask.png"),
        update(f"{RESULTS}/report.html"),
        update(f"{RESULTS}/summary.json"),
        record=f"{WORK}/products/report-{inputs.report_key(config_warnings)}.json",
    log:
        f"{LOGS}/report.log",
    localrule: True
    resources:
        **asking(lambda wildcards: needs.Needs()),
    params:
        survey=survey,
        settings=survey.model_dump(mode="json"),
        warnings=config_warnings,
    script:
        "../scripts/report.py"


rule publish:
    """Another name for `all`."""
    input:
        rules.all.input,
    localrule: True
