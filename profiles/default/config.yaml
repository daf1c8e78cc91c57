# Snakemake reads this by itself when it runs the workflow directly. These are conveniences: no result depends on them.

# After a kill, carry on. The workflow has a lock of its own, which ends with its process.
rerun-incomplete: true
nolock: true

# The jobs are alike, so there is nothing for the default's integer programming to gain.
scheduler: greedy
