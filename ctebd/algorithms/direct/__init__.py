"""A steady state from H P = 0, with no time step. Only accuracy/direct.py uses it."""
