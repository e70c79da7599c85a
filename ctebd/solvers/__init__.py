"""One fixed computation for each method: `solve(problem, checkpoints) -> Solution`. methods.py lists them."""
