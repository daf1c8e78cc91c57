JACKKNIFE = (survey.correlation and survey.correlation.jackknife) or 0


if JACKKNIFE:

    rule regions:
        """Divide the mask into regions of equal weighted area."""
        input:
            **the_mask(),
        output:
            outputs_of("regions"),
            record=record_of("regions"),
        log:
            f"{LOGS}/regions.log",
        resources:
            **product_resources(extra_mb=500),
        params:
            job=JOBS["regions"],
            regions=JACKKNIFE,
            frame=survey.frame,
        script:
            "../scripts/regions.job.py"


if survey.correlation:

    rule rr:
        """Integrate the mask against itself, in bins of angle."""
        input:
            **the_mask(),
            records=records_if_wanted("regions"),
        output:
            outputs_of("rr"),
            record=record_of("rr"),
        log:
            f"{LOGS}/rr.log",
        threads: pair_threads
        resources:
            **asking(lambda wildcards: needs.for_rr(mask_edges(), JACKKNIFE, survey.correlation.theta.count)),
        params:
            job=JOBS["rr"],
            theta=survey.correlation.theta.model_dump(),
            rtol=survey.correlation.rr_rtol,
        script:
            "../scripts/rr.job.py"


if survey.correlation and survey.correlation.data:
    CATALOGUE = survey.locate(survey.correlation.data.file)

    rule dr:
        """Integrate the mask about each object of a catalogue, in bins of angle."""
        input:
            **the_mask(),
            records=records_if_wanted("regions"),
            catalogue=users_files(JOBS["dr"].files),
        output:
            outputs_of("dr"),
            record=record_of("dr"),
        log:
            f"{LOGS}/dr.log",
        threads: pair_threads
        resources:
            **asking(dr_needs),
        params:
            job=JOBS["dr"],
            survey=survey,
        script:
            "../scripts/dr.job.py"
