rule compile_kernels:
    """Compile once what the many jobs of the shards would each compile."""
    output:
        notes=driver.compiled,
    log:
        recipe.log("compile_kernels"),
    resources:
        mem_mb=driver.megabytes("compile_kernels"),
        runtime=driver.minutes("compile_kernels"),
    params:
        marker=str(driver.marker),
        options=survey.balkanize_options,
        products=recipe.scattered_products,
    message:
        COMPILING
    script:
        "../scripts/mask.py"


rule balkanize:
    """Cut one shard's overlapping polygons into disjoint, connected pieces."""
    input:
        shards=ancient(recipe.path("plan", "shards.npz")),
        kernels=ancient(driver.kernels(recipe.path("balkanize", "{shard}.npz"))),
    output:
        pieces=recipe.path("balkanize", "{shard}.npz"),
        notes=recipe.path("balkanize", "{shard}.json"),
    log:
        recipe.log("balkanize", "{shard}"),
    group:
        "shard"
    threads: driver.threads("balkanize")
    resources:
        mem_mb=driver.megabytes("balkanize"),
        runtime=driver.minutes("balkanize"),
    params:
        options=survey.balkanize_options,
    script:
        "../scripts/mask.py"


if survey.weight:

    rule weight:
        """Weigh each of one shard's pieces at a point well inside it."""
        input:
            pieces=ancient(recipe.path("balkanize", "{shard}.npz")),
            prepared=ancient([recipe.path("prepare_weights", "weights.npz")] if recipe.prepares_weights else []),
        output:
            weighed=recipe.path("weight", "{weights}", "{shard}.npz"),
            notes=recipe.path("weight", "{weights}", "{shard}.json"),
        log:
            recipe.log("weight", "{weights}", "{shard}"),
        group:
            "shard"
        resources:
            mem_mb=driver.megabytes("weight"),
            runtime=driver.minutes("weight"),
        params:
            settings=settings["weight"] | {"kind": survey.weight.kind, "folder": str(survey.folder)},
            stamps=recipe.stamps(recipe.source_files + recipe.weight_files),
        script:
            "../scripts/mask.py"


rule unify:
    """Drop one shard's pieces of weight 0, and join neighbours of equal weight."""
    input:
        pieces=ancient(
            recipe.path("weight", "{weights}", "{shard}.npz")
            if survey.weight
            else recipe.path("balkanize", "{shard}.npz")
        ),
    output:
        unified=recipe.path("unify", "{weights}", "{shard}.npz"),
        notes=recipe.path("unify", "{weights}", "{shard}.json"),
    log:
        recipe.log("unify", "{weights}", "{shard}"),
    group:
        "shard"
    resources:
        mem_mb=driver.megabytes("unify"),
        runtime=driver.minutes("unify"),
    params:
        join=survey.unify,
    script:
        "../scripts/mask.py"
