if survey.maps:
    MAPS_LAYER = [layer.name for layer in survey.layers].index(survey.maps.layer)
    MAPS_PART_KEY = inputs.product_key(MAPS_LAYER, survey.maps.for_parts())
    MAPS_SETTINGS = (survey.maps, list(survey.maps.values))  # the order of the columns counts too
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
            "../scripts/maps_part.py"

    rule maps:
        """Join the shards' parts into the maps of the layer's properties."""
        input:
            mask=rules.merge.output.mask,
            parts=maps_parts,
        output:
            update(f"{RESULTS}/maps.fits"),
            [update(f"{RESULTS}/maps_{name}.hsp") for name in survey.maps.values if survey.maps.healsparse],
            record=record_of("maps", *MAPS_SETTINGS),
        log:
            f"{LOGS}/maps.log",
        resources:
            **MAPS_RESOURCES,
        params:
            maps=survey.maps.model_dump(),
            frame=survey.frame,
        script:
            "../scripts/maps.py"

    PRODUCTS.append(rules.maps.output)

    rule maps_picture:
        """Draw each of the maps, for the report."""
        input:
            maps=f"{RESULTS}/maps.fits",
            record=rules.maps.output.record,
        output:
            record=f"{WORK}/picture/maps-{inputs.product_key(*MAPS_SETTINGS)}.json",
        log:
            f"{LOGS}/maps_picture.log",
        resources:
            **MAPS_RESOURCES,
        script:
            "../scripts/maps_picture.py"
