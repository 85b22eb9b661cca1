# snakemake --snakefile workflows/Snakefile --profile workflows/slurm_profile
executor: slurm
jobs: 50
# Slurm requeues a preempted job. Where it cancels the job instead, the Snakefile has it retried.
slurm-requeue: true
# A fit or search that runs out of time resumes from its checkpoint when it is retried.
retries: 3
rerun-incomplete: true
latency-wait: 60
default-resources:
  mem_mb: 2000
  runtime: 30
  # slurm_account: my_account
  # slurm_partition: my_partition
set-resources:
  fit:
    runtime: 240
  epistasis:
    runtime: 240
