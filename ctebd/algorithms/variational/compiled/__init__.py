"""The loops of the sweeps that numba compiles. Importing one loads numba, so that is left until it is needed."""
