rule report:
    """Gather every job's notes into the summary, and draw the picture and the page."""
    input:
        merged=ancient(recipe.path("merge", "{mask}", "mask.npz")),
        shown=ancient(recipe.product_paths("harmonize", "{mask}") + recipe.product_paths("rr", "{mask}")),
        gathered=ancient(all_notes),
    output:
        products=recipe.product_paths("report", "{mask}"),
    log:
        recipe.log("report", "{mask}"),
    localrule: driver.is_small
    threads: driver.threads("report")
    resources:
        mem_mb=driver.megabytes("report"),
        runtime=driver.minutes("report"),
    params:
        provenance=driver.provenance,
        notes_by_rule=lambda wildcards: driver.planned(wildcards).notes(),
    script:
        "../scripts/product.py"


rule publish:
    """Replace the products, now that all are made and verified."""
    input:
        # Snakemake forgets all that follows a pending job if that job's output exists and is ancient to every reader,
        # as after a kill, and exits 0. So this rule reads something of each job's, and none of it as ancient.
        staged=all_products,
        kernels=driver.kernels(driver.published),
        first=list(recipe.first_notes().values()),
        gathered=all_notes,
    output:
        # The products are no outputs: Snakemake would delete the last good ones before the job began.
        published=driver.published,
    log:
        recipe.log("publish"),
    localrule: True
    resources:
        mem_mb=driver.megabytes("publish"),
        runtime=driver.minutes("publish"),
    params:
        folder=lambda wildcards: recipe.folder,
        key=recipe.keys["report"],
        in_use=lambda wildcards: after_checkpoints(wildcards).in_use(),
    script:
        "../scripts/publish.py"


rule product:
    """Let a product be named as a target. Without this, Snakemake would take an old one for up to date."""
    input:
        driver.published,
        driver.outdated,
    output:
        update(str(recipe.folder / "{product}")),
    wildcard_constraints:
        product="|".join(map(re.escape, recipe.all_products())),
    localrule: True
