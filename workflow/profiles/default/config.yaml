# Snakemake reads this profile on every run, and it overrides the one given by --profile.

# ctebd locks the results folder itself, with a lock that a killed run cannot leave behind.
nolock: true
rerun-incomplete: true
keep-going: true
scheduler: greedy
quiet: [rules, host]

# Settings for workers on this machine. Put them in a profile of their own if you also use the Slurm profile.
# set-resources:
#   sweeps:
#     checkpoint_seconds: 30   # the most work that a killed run loses on each point
#     worker_memory: 8GB       # a point that needs more fails, and the others go on
