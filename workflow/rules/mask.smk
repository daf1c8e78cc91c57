rule merge:
    """Put the shards together, and join pieces across their borders."""
    input:
        shards=ancient(of_shards("unify", ".npz")),
    output:
        merged=recipe.path("merge", "{mask}", "mask.npz"),
        notes=recipe.path("merge", "{mask}", NOTES),
    log:
        recipe.log("merge", "{mask}"),
    localrule: driver.is_small
    resources:
        mem_mb=driver.megabytes("merge"),
        runtime=driver.minutes("merge"),
    params:
        join=survey.unify,
    script:
        "../scripts/mask.py"


rule verify:
    """Check the finished mask against the rule, evaluated straight from the layers."""
    input:
        snapped=ancient(recipe.path("snap", "layers.npz")),
        ingested=ancient(recipe.path("ingest", NOTES)),
        merged=ancient(recipe.path("merge", "{mask}", "mask.npz")),
        unified=ancient(of_shards("unify", ".json")),
        balkanized=ancient(of_shards("balkanize", ".npz") if survey.weight else []),
        weighed=ancient(of_shards("weight", ".npz")),
    output:
        notes=recipe.path("verify", "{mask}", NOTES),
    log:
        recipe.log("verify", "{mask}"),
    localrule: driver.is_small
    threads: driver.threads("verify")
    resources:
        mem_mb=driver.megabytes("verify"),
        runtime=driver.minutes("verify"),
    params:
        mode=survey.weight and survey.weight.mode,
        memory=str(recipe.work / "verified.json"),
    script:
        "../scripts/mask.py"
