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
        """Write the completeness and the area of each sector."""
        input:
            mask=record_of("merge"),
            planned=PLANNED,
            table=f"{PREPARED}.ecsv",
            weights=f"{PREPARED}.npz",
            pieces=of_all_shards("balkanize", ".npz"),
            records=[f"{PREPARED}.read.json"],
        output:
            outputs_of("sectors"),
            record=record_of("sectors"),
        log:
            f"{LOGS}/sectors.log",
        localrule: IS_SMALL
        resources:
            **product_resources(),
        params:
            job=JOBS["sectors"],
        script:
            "../scripts/sectors.job.py"
