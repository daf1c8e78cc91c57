# manglecore run survey.yaml --profile slurm
# Copy this folder to set your site's account and partition. The rules themselves ask for memory, time and threads.
executor: slurm
jobs: 200

# Each retry asks for twice the memory and twice the time.
retries: 2

# Seconds to wait for a file written on one node to show on another.
latency-wait: 60

# squeue works with or without an accounting database. Most jobs are short, so look soon.
slurm-status-command: squeue
slurm-init-seconds-before-status-checks: 10

# default-resources:
#   slurm_account: my_account
#   slurm_partition: my_partition
