rule ingest:
    """Read every layer's files. Large ones that have not changed are not parsed again."""
    output:
        layers=recipe.path("ingest", "layers.npz"),
        notes=recipe.path("ingest", NOTES),
    log:
        recipe.log("ingest"),
    localrule: driver.is_small
    resources:
        mem_mb=driver.megabytes("ingest"),
        runtime=driver.minutes("ingest"),
    params:
        config=survey,
        kept=recipe.kept_files(),
        stamps=recipe.stamps(recipe.layer_files),
    script:
        "../scripts/mask.py"


rule snap:
    """Move edges that nearly coincide onto each other."""
    input:
        layers=ancient(recipe.path("ingest", "layers.npz")),
        ingested=ancient(recipe.path("ingest", NOTES)),
    output:
        snapped=recipe.path("snap", "layers.npz"),
        notes=recipe.path("snap", NOTES),
    log:
        recipe.log("snap"),
    localrule: driver.is_small
    resources:
        mem_mb=driver.megabytes("snap"),
        runtime=driver.minutes("snap"),
    params:
        tolerances=settings["snap"],
    script:
        "../scripts/mask.py"


checkpoint plan:
    """Cut the sky into shards, each named by its content."""
    input:
        snapped=ancient(recipe.path("snap", "layers.npz")),
    output:
        shards=recipe.path("plan", "shards.npz"),
        notes=recipe.path("plan", NOTES),
    log:
        recipe.log("plan"),
    localrule: driver.is_small
    threads: driver.threads("plan")
    resources:
        mem_mb=driver.megabytes("plan"),
        runtime=driver.minutes("plan"),
    params:
        options=survey.plan_options,
    script:
        "../scripts/mask.py"


if recipe.prepares_weights:

    checkpoint prepare_weights:
        """Read the table, map or catalogue that weights come from. Sectors are counted here, whole."""
        input:
            snapped=ancient(recipe.path("snap", "layers.npz")),
        output:
            prepared=recipe.path("prepare_weights", "weights.npz"),
            products=recipe.product_paths("prepare_weights"),
            notes=recipe.path("prepare_weights", NOTES),
        log:
            recipe.log("prepare_weights"),
        resources:
            mem_mb=driver.megabytes("prepare_weights"),
            runtime=driver.minutes("prepare_weights"),
        params:
            config=survey,
            stamps=recipe.stamps(recipe.weight_files),
        script:
            "../scripts/mask.py"
