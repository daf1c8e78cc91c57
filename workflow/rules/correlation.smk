REGIONS = []  # the division of the sky for a jackknife, if there is one

if survey.correlation:

    rule rr:
        """Integrate the mask against itself, in bins of angle."""
        input:
            mask=rules.merge.output.mask,
            shards=finished_shards,
        output:
            update(f"{RESULTS}/rr.ecsv"),
            record=record_of("rr", survey.correlation.theta, survey.correlation.rtol),
        log:
            f"{LOGS}/rr.log",
        threads: product_threads
        resources:
            **product_resources(),
        params:
            theta=survey.correlation.theta.model_dump(),
            rtol=survey.correlation.rtol,
        script:
            "../scripts/rr.py"

    PRODUCTS.append(rules.rr.output)


if survey.correlation and survey.correlation.data:
    CATALOGUE = survey.locate(survey.correlation.data.file)

    rule dr:
        """Integrate the mask about each object of a catalogue, in bins of angle."""
        input:
            mask=rules.merge.output.mask,
            shards=finished_shards,
            catalogue=users_files([CATALOGUE]),
        output:
            update(f"{RESULTS}/dr.ecsv"),
            record=record_of("dr", survey.correlation),
        log:
            f"{LOGS}/dr.log",
        threads: product_threads
        resources:
            **product_resources(),
        params:
            survey=survey,
            settings=survey.correlation.model_dump(),
            content=lambda wildcards: digest_if_there(CATALOGUE),  # an edit may keep the file's time
        script:
            "../scripts/dr.py"

    PRODUCTS.append(rules.dr.output)
