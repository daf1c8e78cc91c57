if survey.maps:
    MAPS_LAYER = [layer.name for layer in survey.layers].index(survey.maps.layer)
    MAPS_PART_KEY = inputs.product_key(MAPS_LAYER, survey.maps.for_parts())
    # The pixels are not counted yet, so time is asked for the most that there can be, at 40 million a minute.
    MAPS_MINUTES = min(12 * survey.maps.nside**2, PIXEL_LIMITS["maps"]) / 4e7
    MAPS_RESOURCES = asking(lambda wildcards: needs.Needs(extra_minutes=MAPS_MINUTES))

    rule maps_part:
        """Add up the layer's shapes within one shard's finished mask. {numbers} is a hash of the shapes' values."""
        input:
            sources=SOURCES,
            finished=rules.unify.output.pieces,
        output:
            rows=f"{WORK}/maps_part/{{shard}}.{{variant}}.{{numbers}}.{MAPS_PART_KEY}.rows",
        log:
            f"{LOGS}/maps_part-{{shard}}.{{variant}}.{{numbers}}.log",
        wildcard_constraints:
            shard=SHARD,
            variant=KEY,
            numbers=KEY,
        threads: maps_part_threads
        resources:
            **asking(maps_part_needs),
        params:
            options=options,
            layer=MAPS_LAYER,
            maps=survey.maps.for_parts().model_dump(),
        script:
            "../scripts/maps_part.job.py"

    rule maps:
        """Join the shards' parts into the maps of the layer's properties."""
        input:
            mask=record_of("merge"),
            planned=PLANNED,
            parts=maps_parts,
        output:
            outputs_of("maps"),
            record=record_of("maps"),
        log:
            f"{LOGS}/maps.log",
        resources:
            **MAPS_RESOURCES,
        params:
            job=JOBS["maps"],
            maps=survey.maps.model_dump(),
            frame=survey.frame,
        script:
            "../scripts/maps.job.py"

    rule maps_picture:
        """Draw each of the maps, for the report."""
        input:
            records=[record_of("maps")],
        output:
            record=record_of("maps_picture"),
        log:
            f"{LOGS}/maps_picture.log",
        resources:
            **MAPS_RESOURCES,
        params:
            job=JOBS["maps_picture"],
        script:
            "../scripts/maps_picture.job.py"
