rule export:
    """Write the mask for mangle's tools and as an SDSS polygon table."""
    input:
        merged=ancient(recipe.path("merge", "{mask}", "mask.npz")),
    output:
        products=recipe.product_paths("export", "{mask}"),
        notes=recipe.path("export", "{mask}", NOTES),
    log:
        recipe.log("export", "{mask}"),
    localrule: driver.is_small
    threads: driver.threads("export")
    resources:
        mem_mb=driver.megabytes("export"),
        runtime=driver.minutes("export"),
    params:
        frame=survey.frame,
        pixelization=survey.pixelization,
    script:
        "../scripts/product.py"


if survey.harmonics:

    rule harmonize_part:
        """Transform one group of a large mask's shards. Harmonics are linear, so the groups add up."""
        input:
            shards=ancient(shards_of_group),
            kernels=ancient(driver.kernels(recipe.path("harmonize_part", "{group}.npz"))),
        output:
            coefficients=recipe.path("harmonize_part", "{group}.npz"),
        log:
            recipe.log("harmonize_part", "{group}"),
        threads: driver.threads("harmonize_part")
        resources:
            mem_mb=driver.megabytes("harmonize_part", needs.harmonics_megabytes(survey.harmonics.lmax)),
            runtime=driver.minutes("harmonize_part"),
        params:
            lmax=survey.harmonics.lmax,
        script:
            "../scripts/product.py"

    rule harmonize:
        """Write the spherical harmonics and their spectrum."""
        input:
            merged=ancient(recipe.path("merge", "{mask}", "mask.npz")),
            parts=harmonics_parts,
        output:
            products=recipe.product_paths("harmonize", "{mask}"),
            notes=recipe.path("harmonize", "{mask}", NOTES),
        log:
            recipe.log("harmonize", "{mask}"),
        threads: driver.threads("harmonize")
        resources:
            mem_mb=driver.megabytes("harmonize", needs.harmonics_megabytes(survey.harmonics.lmax)),
            runtime=driver.minutes("harmonize"),
        params:
            lmax=survey.harmonics.lmax,
        script:
            "../scripts/product.py"


if survey.randoms:

    rule randoms_part:
        """Draw one range of a large catalogue. A point depends only on the mask, the seed and its number."""
        input:
            merged=ancient(recipe.path("merge", "{mask}", "mask.npz")),
            kernels=ancient(driver.kernels(recipe.path("randoms", "{mask}", NOTES))),
        output:
            points=temp(recipe.path("randoms_part", "{mask}", "{start}-{stop}.fits")),
        log:
            recipe.log("randoms_part", "{mask}", "{start}", "{stop}"),
        threads: driver.threads("randoms_part")
        resources:
            mem_mb=driver.megabytes("randoms_part"),
            runtime=driver.minutes("randoms_part"),
        params:
            settings=settings["randoms"] | {"frame": survey.frame},
        script:
            "../scripts/product.py"

    rule randoms:
        """Write random points, with density in proportion to weight."""
        input:
            merged=ancient(recipe.path("merge", "{mask}", "mask.npz")),
            parts=[recipe.path("randoms_part", "{mask}", f"{a}-{b}.fits") for a, b in recipe.randoms_parts()],
        output:
            products=recipe.product_paths("randoms", "{mask}"),
            notes=recipe.path("randoms", "{mask}", NOTES),
        log:
            recipe.log("randoms", "{mask}"),
        threads: driver.threads("randoms")
        resources:
            mem_mb=driver.megabytes("randoms"),
            runtime=driver.minutes("randoms"),
        params:
            settings=settings["randoms"] | {"frame": survey.frame},
        script:
            "../scripts/product.py"


if survey.healpix:

    rule healpix:
        """Write the mean weight and the covered fraction of each HEALPix pixel."""
        input:
            merged=ancient(recipe.path("merge", "{mask}", "mask.npz")),
        output:
            products=recipe.product_paths("healpix", "{mask}"),
            notes=recipe.path("healpix", "{mask}", NOTES),
        log:
            recipe.log("healpix", "{mask}"),
        threads: driver.threads("healpix")
        resources:
            mem_mb=driver.megabytes("healpix", needs.map_megabytes(survey.healpix.nside)),
            runtime=driver.minutes("healpix"),
        params:
            frame=survey.frame,
            settings=settings["healpix"],
        script:
            "../scripts/product.py"


if survey.correlation:

    rule rr:
        """Integrate the mask against itself, in bins of angle."""
        input:
            merged=ancient(recipe.path("merge", "{mask}", "mask.npz")),
        output:
            products=recipe.product_paths("rr", "{mask}"),
            notes=recipe.path("rr", "{mask}", NOTES),
        log:
            recipe.log("rr", "{mask}"),
        threads: driver.threads("rr")
        resources:
            mem_mb=driver.megabytes("rr"),
            runtime=driver.minutes("rr"),
        params:
            settings=settings["correlation"],
        script:
            "../scripts/product.py"


if recipe.catalogue_files:

    rule dr:
        """Integrate the mask about each object of a catalogue, in bins of angle."""
        input:
            merged=ancient(recipe.path("merge", "{mask}", "mask.npz")),
        output:
            products=recipe.product_paths("dr", "{mask}"),
            notes=recipe.path("dr", "{mask}", NOTES),
        log:
            recipe.log("dr", "{mask}"),
        threads: driver.threads("dr")
        resources:
            mem_mb=driver.megabytes("dr"),
            runtime=driver.minutes("dr"),
        params:
            frame=survey.frame,
            settings=settings["correlation"],
            stamps=recipe.stamps(recipe.catalogue_files),
        script:
            "../scripts/product.py"
