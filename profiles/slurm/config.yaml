# manglecore run survey.yaml --profile slurm
# Copy this folder to set your site's account and partition. The rules themselves ask for memory, time and threads.
executor: slurm
jobs: 200

# Each retry asks for twice the memory and twice the time.
retries: 2

# Seconds to wait for a file written on one node to show on another.
latency-wait: 60

# Most jobs are short, so look soon.
slurm-init-seconds-before-status-checks: 10

# The plugin asks sacct how its jobs are doing. A site that has no accounting database needs this line instead, and a
# MinJobAge of 300 s or more: squeue forgets a job after that time, and the plugin would then wait for ever.
# slurm-status-command: squeue

# default-resources:
#   slurm_account: my_account
#   slurm_partition: my_partition
