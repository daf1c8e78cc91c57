if survey.randoms:
    RANDOMS_AT_MOST = survey.randoms.count_in(4 * math.pi)
    RANDOMS_PART = f"{WORK}/randoms_part/{JOBS['randoms'].name}.{{start}}.fits"
    RANDOMS_INPUTS = the_mask() | {
        "sources": SOURCES,
        "regions": records_if_wanted("regions"),
        "records": [
            *records_if_wanted("regions"),
            *(f"{WORK}/ingest/{reading.name}.read.json" for reading in inputs.for_columns),
        ],
        "files": users_files(JOBS["randoms"].files),
    }
    RANDOMS_PARAMS = {
        "job": JOBS["randoms"],
        "survey": survey,
        "ingests": [reading.identity for reading in inputs.for_columns],
    }
    RANDOMS_RESOURCES = product_resources(
        needs.randoms_megabytes(min(RANDOMS_AT_MOST, RANDOMS_PER_JOB), random_row_bytes(survey), JOBS["randoms"].files)
    )

    if survey.randoms.density and RANDOMS_AT_MOST > RANDOMS_PER_JOB:

        checkpoint count_randoms:
            """Turn the density into a number of points, which decides how many jobs draw them."""
            input:
                mask=record_of("merge"),
            output:
                record=f"{WORK}/count_randoms/{JOBS['randoms'].name}.json",
            log:
                f"{LOGS}/count_randoms.log",
            localrule: True
            resources:
                **asking(lambda wildcards: needs.Needs()),
            params:
                survey=survey,
            script:
                "../scripts/count_randoms.job.py"

    rule randoms_part:
        """Draw one range of a large catalogue. A point depends only on the mask, the seed and its number."""
        input:
            **RANDOMS_INPUTS,
        output:
            points=temp(RANDOMS_PART),
        log:
            f"{LOGS}/randoms_part-{{start}}.log",
        wildcard_constraints:
            start=r"\d+",
        resources:
            **RANDOMS_RESOURCES,
        params:
            **RANDOMS_PARAMS,
            length=RANDOMS_PER_JOB,
        script:
            "../scripts/randoms_part.job.py"

    rule randoms:
        """Write random points, with the config's columns."""
        input:
            **RANDOMS_INPUTS,
            parts=randoms_parts,
        output:
            outputs_of("randoms"),
            record=record_of("randoms"),
        log:
            f"{LOGS}/randoms.log",
        threads: product_threads
        resources:
            **RANDOMS_RESOURCES,
        params:
            **RANDOMS_PARAMS,
        script:
            "../scripts/randoms.job.py"
