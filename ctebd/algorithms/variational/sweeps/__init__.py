"""The walk along the bonds that all the variational solvers share, and the linear solve on it."""
