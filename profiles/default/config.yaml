# Snakemake reads this by itself, for every run of this workflow.

# A file's name says what it was made from, so nothing else should cause a rerun, and nothing need be recorded.
rerun-triggers: [mtime]
drop-metadata: true

# After a kill, carry on. The workflow has a lock of its own, which ends with its process.
rerun-incomplete: true
nolock: true

# The jobs are alike, so there is nothing for the default's integer programming to gain.
scheduler: greedy
