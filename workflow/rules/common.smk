wildcard_constraints:
    shard=r"\d+-[0-9a-f]+",
    weights=r"\w+",
    mask="[0-9a-f]+",
    group="[0-9a-f]+",
    start=r"\d+",
    stop=r"\d+",


def after_checkpoints(wildcards):
    # A job on a cluster's node was planned after them, and does not see them among its jobs.
    if workflow.is_main_process:
        checkpoints.plan.get()
        if recipe.prepares_weights:
            checkpoints.prepare_weights.get()
    return driver.planned(wildcards)


def all_products(wildcards):
    return after_checkpoints(wildcards).products()


def all_notes(wildcards):
    return [path for paths in after_checkpoints(wildcards).notes().values() for path in paths]


def of_shards(stage, suffix):
    return lambda wildcards: driver.planned(wildcards).shard_paths(stage, suffix)


def shards_of_group(wildcards):
    planned = driver.planned(wildcards)
    return planned.shard_paths("unify", ".npz", planned.harmonics_parts[wildcards.group])


def harmonics_parts(wildcards):
    groups = driver.planned(wildcards).harmonics_parts
    return [recipe.path("harmonize_part", f"{group}.npz") for group in groups]
