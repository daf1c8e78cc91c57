SHARD = r"\d+-[0-9a-f]+"
KEY = "[0-9a-f]+"


def users_files(paths):
    """A module's `prefix` moves what we write, but not what we read."""
    return [local(path) for path in snakemake_inputs(paths, IS_IMPORTED)]


def read_plan():
    # A job on a cluster's node was planned after the checkpoint, and does not see it among its jobs.
    if workflow.is_main_process:
        checkpoints.plan.get()
    with stopping_on_error():
        return Plan.read(rules.plan.output.plan)


def planned_work():
    """Until the plan is made, as in a dry run, the size of the inputs stands in for it."""
    try:
        return read_plan().work
    except IncompleteCheckpointException:
        return needs.work_of_input(INPUT_BYTES)


def of_all_shards(rule_name, suffix):
    """Return the input function for one stage's files."""

    def files(wildcards):
        shards = read_plan().shards.values()
        stems = [shard.name if rule_name == "balkanize" else shard.stem for shard in shards]
        return [f"{WORK}/{rule_name}/{stem}{suffix}" for stem in stems]

    return files


finished_shards = of_all_shards("unify", ".parquet")


def records_of_shards(*rule_names):
    return lambda wildcards: [path for name in rule_names for path in of_all_shards(name, ".json")(wildcards)]


def outputs_of(rule_name):
    """Return the paths of a rule's products in its own folder, from which they are published."""
    return [f"{WORK}/{JOBS[rule_name].folder}/{name}" for name in JOBS[rule_name].products]


def record_of(rule_name):
    return f"{WORK}/{JOBS[rule_name].record}"


def records_if_wanted(*rule_names):
    return [record_of(name) for name in rule_names if name in JOBS]


def the_mask():
    """Return the inputs of a rule that reads the finished mask."""
    return {"mask": record_of("merge"), "shards": finished_shards, "planned": PLANNED}


def asking(find_needs):
    """Return a rule's `resources`, given a function from its wildcards to its `Needs`."""
    return {
        "mem_mb": lambda wildcards, attempt: find_needs(wildcards).megabytes(attempt),
        "runtime": lambda wildcards, attempt: find_needs(wildcards).minutes(attempt),
    }


def shard_work(wildcards):
    return read_plan().shards[wildcards.shard].work


def shard_threads(wildcards):
    return needs.threads(shard_work(wildcards), workflow.resource_settings.cores, read_plan().pending)


def cores_beside_the_picture():
    return max((workflow.resource_settings.cores or math.inf) - 1, 1)


def product_threads(wildcards):
    # A small survey's products are made side by side, and a large one's each take all the cores.
    return needs.threads(planned_work() // 20, workflow.resource_settings.cores)


def product_resources(extra_mb=0):
    return asking(lambda wildcards: needs.for_all_shards(planned_work(), extra_mb))


def randoms_parts(wildcards):
    count = RANDOMS_AT_MOST
    if survey.randoms.density and count > RANDOMS_PER_JOB:
        if workflow.is_main_process:
            checkpoints.count_randoms.get()
        with stopping_on_error():
            count = read_record(rules.count_randoms.output.record)["count"]
    return [RANDOMS_PART.format(start=start) for start in range(0, count, RANDOMS_PER_JOB) if count > RANDOMS_PER_JOB]


def maps_parts(wildcards):
    shards = read_plan().shards.values()
    return [f"{WORK}/maps_part/{shard.stem}.{shard.values}.{MAPS_PART_KEY}.rows" for shard in shards]


def maps_part_needs(wildcards):
    megabytes, minutes = needs.for_shard(shard_work(wildcards))
    return needs.Needs(megabytes, minutes + MAPS_MINUTES / len(read_plan().shards))


def maps_part_threads(wildcards):
    # A shape takes some thirty times as long to map as a round hole does to cut.
    return needs.threads(30 * shard_work(wildcards), workflow.resource_settings.cores, len(read_plan().shards))


def mask_edges():
    """Overlaps can make many more edges than the plan foresees, so ask the mask once it is made."""
    listing = Path(rules.merge.output.record)
    return max(planned_work(), read_record(listing)["caps"] if listing.exists() else 0)


def pair_threads(wildcards):
    return needs.threads(mask_edges(), workflow.resource_settings.cores)


def dr_needs(wildcards):
    return needs.for_dr(mask_edges(), estimated_rows(CATALOGUE), JACKKNIFE, survey.correlation.rtol is None)


def config_files(job):
    """Without `.snakemake/`, only a newer input makes Snakemake replace a file. So list these, while the job is due."""
    paths = [*workflow.configfiles, *filter(None, [config.get(SURVEY_KEY), IS_IMPORTED and workflow.main_snakefile])]
    files = users_files([Path(str(path)).absolute() for path in paths])
    return [ancient(file) for file in files] if (inputs.work / job.record).exists() else files
