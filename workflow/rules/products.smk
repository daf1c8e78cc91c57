# Each product is made from the verified shards, one at a time. `update` keeps the last good one until then.
RANDOMS_PER_JOB = 10_000_000


rule export:
    """Write the mask for mangle's tools and as an SDSS polygon table."""
    input:
        mask=rules.merge.output.mask,
        shards=finished_shards,
    output:
        update(f"{RESULTS}/mask.ply"),
        update(f"{RESULTS}/mask.fits"),
        record=record_of("export", survey.pixelization),
    log:
        f"{LOGS}/export.log",
    localrule: IS_SMALL
    threads: product_threads
    resources:
        **product_resources(),
    params:
        frame=survey.frame,
        pixelization=survey.pixelization,
    script:
        "../scripts/export.py"


PRODUCTS.append(rules.export.output)

if survey.harmonics:
    HARMONICS_RESOURCES = product_resources(needs.harmonics_megabytes(survey.harmonics.lmax))
    HARMONICS_PART = f"{WORK}/harmonize_part/{{group}}.{inputs.product_key(survey.harmonics.lmax)}.npz"

    rule harmonize_part:
        """Transform one group of a large mask's shards. Harmonics are linear, so the groups add up."""
        input:
            shards=lambda wildcards: [f"{WORK}/unify/{shard.stem}.npz" for shard in read_plan().groups[wildcards.group]],
        output:
            coefficients=HARMONICS_PART,
        log:
            f"{LOGS}/harmonize_part-{{group}}.log",
        wildcard_constraints:
            group=KEY,
        resources:
            **HARMONICS_RESOURCES,
        params:
            lmax=survey.harmonics.lmax,
        script:
            "../scripts/harmonize_part.py"

    rule harmonize:
        """Write the spherical harmonics and their spectrum."""
        input:
            mask=rules.merge.output.mask,
            shards=finished_shards,
            parts=lambda wildcards: [HARMONICS_PART.format(group=group) for group in read_plan().groups],
        output:
            update(f"{RESULTS}/harmonics.fits"),
            update(f"{RESULTS}/spectrum.ecsv"),
            [update(f"{RESULTS}/harmonics.wlm")] if survey.harmonics.wlm else [],
            record=record_of("harmonize", survey.harmonics),
        log:
            f"{LOGS}/harmonize.log",
        threads: product_threads
        resources:
            **HARMONICS_RESOURCES,
        params:
            **survey.harmonics.model_dump(),
        script:
            "../scripts/harmonize.py"

    PRODUCTS.append(rules.harmonize.output)


if survey.randoms:
    RANDOMS_RESOURCES = product_resources(needs.randoms_megabytes(min(survey.randoms.count, RANDOMS_PER_JOB)))
    RANDOMS_PART = f"{WORK}/randoms_part/{inputs.product_key(survey.randoms, REGIONS)}.{{start}}.fits"
    RANDOMS_STARTS = range(0, survey.randoms.count, RANDOMS_PER_JOB)

    rule randoms_part:
        """Draw one range of a large catalogue. A point depends only on the mask, the seed and its number."""
        input:
            mask=rules.merge.output.mask,
            shards=finished_shards,
            regions=REGIONS,
        output:
            points=temp(RANDOMS_PART),
        log:
            f"{LOGS}/randoms_part-{{start}}.log",
        wildcard_constraints:
            start=r"\d+",
        resources:
            **RANDOMS_RESOURCES,
        params:
            points=survey.randoms.count,
            seed=survey.randoms.seed,
            frame=survey.frame,
            length=RANDOMS_PER_JOB,
        script:
            "../scripts/randoms_part.py"

    rule randoms:
        """Write random points, with density in proportion to weight."""
        input:
            mask=rules.merge.output.mask,
            shards=finished_shards,
            regions=REGIONS,
            parts=[RANDOMS_PART.format(start=start) for start in RANDOMS_STARTS if len(RANDOMS_STARTS) > 1],
        output:
            update(f"{RESULTS}/randoms.fits"),
            record=record_of("randoms", survey.randoms, REGIONS),
        log:
            f"{LOGS}/randoms.log",
        threads: product_threads
        resources:
            **RANDOMS_RESOURCES,
        params:
            points=survey.randoms.count,
            seed=survey.randoms.seed,
            frame=survey.frame,
        script:
            "../scripts/randoms.py"

    PRODUCTS.append(rules.randoms.output)


if survey.healpix:

    rule healpix:
        """Write the mean weight and the covered fraction of each HEALPix pixel."""
        input:
            mask=rules.merge.output.mask,
            shards=finished_shards,
        output:
            update(f"{RESULTS}/healpix.fits"),
            [update(f"{RESULTS}/healpix.hsp")] if survey.healpix.healsparse else [],
            [update(f"{RESULTS}/moc.fits")] if survey.healpix.moc else [],
            record=record_of("healpix", survey.healpix),
        log:
            f"{LOGS}/healpix.log",
        threads: product_threads
        resources:
            **product_resources(extra_mb=1000),
        params:
            **survey.healpix.model_dump(),
            frame=survey.frame,
        script:
            "../scripts/healpix.py"

    PRODUCTS.append(rules.healpix.output)


if survey.weight and survey.weight.sectors:

    rule sectors:
        """Publish the completeness of each sector."""
        input:
            mask=rules.merge.output.mask,
            table=f"{PREPARED}.ecsv",
        output:
            update(f"{RESULTS}/sectors.ecsv"),
            record=record_of("sectors", inputs.weights.name),
        log:
            f"{LOGS}/sectors.log",
        localrule: True
        resources:
            **asking(lambda wildcards: needs.Needs()),
        script:
            "../scripts/sectors.py"

    PRODUCTS.append(rules.sectors.output)
