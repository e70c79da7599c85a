# ctebd run study.yaml --profile profiles/slurm
#
# Snakemake and the Dask scheduler stay where you start them. Each worker is a Slurm job that ctebd submits.

executor: local # for Snakemake's own rules, whatever your site's profile says
cores: 1 # for drawing the reports
nolock: true
rerun-incomplete: true

set-resources:
  sweeps:
    cluster: slurm
    workers: 10 # at most; fewer when fewer points are left
    workers_per_job: 1 # each has one core; raise it where jobs get whole nodes
    worker_memory: 4GB # `ctebd plan` estimates what a worker needs
    walltime_minutes: 240 # of each job; a longer point moves on to the next job
    checkpoint_seconds: 300
    # Snakemake evaluates these as Python, so text takes two pairs of quotes.
    # queue: "'compute'"
    # account: "'my-project'"
    # interface: "'ib0'" # the network that joins this node to the workers
    # sbatch_options: "'--qos=long --constraint=avx2'"
