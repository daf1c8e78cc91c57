JACKKNIFE = (survey.correlation and survey.correlation.jackknife) or 0
REGIONS = []  # the file of regions for a jackknife, and its record, if there is one


if JACKKNIFE:

    rule regions:
        """Divide the mask into regions of equal weighted area."""
        input:
            mask=rules.merge.output.mask,
            shards=finished_shards,
        output:
            update(f"{RESULTS}/regions.fits"),
            record=record_of("regions", JACKKNIFE),
        log:
            f"{LOGS}/regions.log",
        resources:
            **product_resources(extra_mb=500),
        params:
            regions=JACKKNIFE,
            frame=survey.frame,
        script:
            "../scripts/regions.py"

    PRODUCTS.append(rules.regions.output)
    REGIONS = [f"{RESULTS}/regions.fits", record_of("regions", JACKKNIFE)]


if survey.correlation:

    rule rr:
        """Integrate the mask against itself, in bins of angle."""
        input:
            mask=rules.merge.output.mask,
            shards=finished_shards,
            regions=REGIONS,
        output:
            update(f"{RESULTS}/rr.ecsv"),
            [update(f"{RESULTS}/rr_jackknife.ecsv")] if JACKKNIFE else [],
            record=record_of("rr", survey.correlation.theta, survey.correlation.rr_rtol, JACKKNIFE),
        log:
            f"{LOGS}/rr.log",
        threads: pair_threads
        resources:
            **asking(lambda wildcards: needs.for_rr(mask_edges(), JACKKNIFE, survey.correlation.theta.count)),
        params:
            theta=survey.correlation.theta.model_dump(),
            rtol=survey.correlation.rr_rtol,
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
            regions=REGIONS,
            catalogue=users_files([CATALOGUE]),
        output:
            update(f"{RESULTS}/dr.ecsv"),
            [update(f"{RESULTS}/dr_jackknife.ecsv")] if JACKKNIFE else [],
            record=record_of("dr", survey.correlation),
        log:
            f"{LOGS}/dr.log",
        threads: pair_threads
        resources:
            **asking(dr_needs),
        params:
            survey=survey,
            settings=survey.correlation.model_dump(),
            content=lambda wildcards: digest_if_there(CATALOGUE),  # an edit may keep the file's time
        script:
            "../scripts/dr.py"

    PRODUCTS.append(rules.dr.output)
