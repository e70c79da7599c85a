"""The loops that numba compiles. Importing one loads numba, so that is left until it is needed."""
