"""Gets points computed: Dask, Slurm, workers and progress."""
