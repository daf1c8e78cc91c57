# {shard} is a cell and a hash of all that the shard holds, and {variant} a hash of its weights. So the time of the plan,
# which says where to find those, means nothing to these rules.
SOURCES = ancient(f"{WORK}/sources.json")
SHARD_RESOURCES = asking(lambda wildcards: needs.for_shard(shard_work(wildcards)))
# Cut pieces are kept only so that new weights need no new cutting.
CUT = f"{WORK}/balkanize/{{shard}}.npz"
WEIGHED = f"{WORK}/weight/{{shard}}.{{variant}}.npz"
STAGES = ["balkanize", *(["weight"] if survey.weight else []), "unify", *(["verify"] if survey.verify else [])]


rule balkanize:
    """Cut one shard's overlapping polygons into disjoint, connected pieces."""
    input:
        sources=SOURCES,
    output:
        pieces=CUT if survey.weight else temp(CUT),
        record=f"{WORK}/balkanize/{{shard}}.json",
    log:
        f"{LOGS}/balkanize-{{shard}}.log",
    wildcard_constraints:
        shard=SHARD,
    group:
        "shard"
    threads: shard_threads
    resources:
        **SHARD_RESOURCES,
    params:
        options=options._replace(unify=True),
    script:
        "../scripts/balkanize.job.py"


rule weight:
    """Weigh each of one shard's pieces at a point well inside it."""
    input:
        sources=SOURCES,
        pieces=CUT,
    output:
        pieces=WEIGHED,
        record=f"{WORK}/weight/{{shard}}.{{variant}}.json",
    log:
        f"{LOGS}/weight-{{shard}}.{{variant}}.log",
    wildcard_constraints:
        shard=SHARD,
    group:
        "shard"
    resources:
        **SHARD_RESOURCES,
    script:
        "../scripts/weight.job.py"


rule unify:
    """Drop one shard's pieces of weight 0, and join neighbours of equal weight."""
    input:
        sources=SOURCES,
        pieces=WEIGHED if survey.weight else CUT,
    output:
        pieces=f"{WORK}/unify/{{shard}}.{{variant}}.parquet",
        record=f"{WORK}/unify/{{shard}}.{{variant}}.json",
    log:
        f"{LOGS}/unify-{{shard}}.{{variant}}.log",
    wildcard_constraints:
        shard=SHARD,
    group:
        "shard"
    resources:
        **SHARD_RESOURCES,
    params:
        options=options,
    script:
        "../scripts/unify.job.py"


rule verify:
    """Check one shard's finished pieces against the rule, evaluated straight from the layers."""
    input:
        sources=SOURCES,
        finished=rules.unify.output.pieces,
        weight_stage=[CUT, WEIGHED] if survey.weight else [],
    output:
        record=f"{WORK}/verify/{{shard}}.{{variant}}.json",
    log:
        f"{LOGS}/verify-{{shard}}.{{variant}}.log",
    wildcard_constraints:
        shard=SHARD,
    group:
        "shard"
    threads: lambda wildcards: min(shard_threads(wildcards), cores_beside_the_picture())
    resources:
        **SHARD_RESOURCES,
    params:
        options=options,
    script:
        "../scripts/verify.job.py"


rule merge:
    """Gather the finished shards as mask.parquet, once all have passed verification."""
    input:
        planned=PLANNED,
        shards=finished_shards,
        records=records_of_shards(*STAGES),
    output:
        record=record_of("merge"),
    log:
        f"{LOGS}/merge.log",
    localrule: True
    resources:
        **asking(lambda wildcards: needs.Needs()),
    params:
        job=JOBS["merge"],
        frame=survey.frame,
        layer_count=len(survey.layers),
    script:
        "../scripts/merge.job.py"


rule compile_kernels:
    """Do what `manglecore compile` does. Run it by name before a large build, so that each job need not compile."""
    log:
        f"{LOGS}/compile_kernels.log",
    threads: 2
    resources:
        **asking(lambda wildcards: needs.Needs(extra_mb=2000, extra_minutes=20)),
    script:
        "../scripts/compile_kernels.job.py"
