"""Where and how work runs: budgets, checkpoints, SLURM and Dask."""
