# Each product is made from the verified shards, one at a time, in a folder of its own. See publishing.smk.


if survey.export:

    rule export:
        """Write the mask for mangle's tools and as an SDSS polygon table."""
        input:
            **the_mask(),
        output:
            outputs_of("export"),
            record=record_of("export"),
        log:
            f"{LOGS}/export.log",
        localrule: IS_SMALL
        threads: product_threads
        resources:
            **product_resources(),
        params:
            job=JOBS["export"],
            frame=survey.frame,
            pixelization=survey.pixelization,
        script:
            "../scripts/export.job.py"


if survey.harmonics:
    HARMONICS_RESOURCES = product_resources(needs.harmonics_megabytes(survey.harmonics.lmax))
    HARMONICS_PART = f"{WORK}/harmonize_part/{{group}}.{inputs.product_key(survey.harmonics.lmax)}.npz"

    rule harmonize_part:
        """Transform one group of a large mask's shards. Harmonics are linear, so the groups add up."""
        input:
            shards=lambda wildcards: [
                f"{WORK}/unify/{shard.stem}.parquet" for shard in read_plan().groups[wildcards.group]
            ],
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
            "../scripts/harmonize_part.job.py"

    rule harmonize:
        """Write the spherical harmonics and their spectrum."""
        input:
            **the_mask(),
            parts=lambda wildcards: [HARMONICS_PART.format(group=group) for group in read_plan().groups],
        output:
            outputs_of("harmonize"),
            record=record_of("harmonize"),
        log:
            f"{LOGS}/harmonize.log",
        threads: product_threads
        resources:
            **HARMONICS_RESOURCES,
        params:
            **survey.harmonics.model_dump(),
            job=JOBS["harmonize"],
        script:
            "../scripts/harmonize.job.py"


if survey.randoms:
    RANDOMS_RESOURCES = product_resources(needs.randoms_megabytes(min(survey.randoms.count, RANDOMS_PER_JOB)))
    RANDOMS_PART = f"{WORK}/randoms_part/{JOBS['randoms'].name}.{{start}}.fits"
    RANDOMS_STARTS = range(0, survey.randoms.count, RANDOMS_PER_JOB)

    rule randoms_part:
        """Draw one range of a large catalogue. A point depends only on the mask, the seed and its number."""
        input:
            **the_mask(),
            records=records_if_wanted("regions"),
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
            "../scripts/randoms_part.job.py"

    rule randoms:
        """Write random points, with density in proportion to weight."""
        input:
            **the_mask(),
            records=records_if_wanted("regions"),
            parts=[RANDOMS_PART.format(start=start) for start in RANDOMS_STARTS if len(RANDOMS_STARTS) > 1],
        output:
            outputs_of("randoms"),
            record=record_of("randoms"),
        log:
            f"{LOGS}/randoms.log",
        threads: product_threads
        resources:
            **RANDOMS_RESOURCES,
        params:
            job=JOBS["randoms"],
            points=survey.randoms.count,
            seed=survey.randoms.seed,
            frame=survey.frame,
        script:
            "../scripts/randoms.job.py"


if survey.healpix:

    rule healpix:
        """Write the mean weight and the covered fraction of each HEALPix pixel."""
        input:
            **the_mask(),
        output:
            outputs_of("healpix"),
            record=record_of("healpix"),
        log:
            f"{LOGS}/healpix.log",
        threads: product_threads
        resources:
            **product_resources(extra_mb=1000),
        params:
            **survey.healpix.model_dump(),
            job=JOBS["healpix"],
            frame=survey.frame,
        script:
            "../scripts/healpix.job.py"


if survey.weight and survey.weight.sectors:

    rule sectors:
        """Write the completeness of each sector."""
        input:
            mask=record_of("merge"),
            planned=PLANNED,
            table=f"{PREPARED}.ecsv",
            records=[f"{PREPARED}.read.json"],
        output:
            outputs_of("sectors"),
            record=record_of("sectors"),
        log:
            f"{LOGS}/sectors.log",
        localrule: True
        resources:
            **asking(lambda wildcards: needs.Needs()),
        params:
            job=JOBS["sectors"],
        script:
            "../scripts/sectors.job.py"
