"""Loops that numba compiles. They have a folder of their own, since a change in it compiles them again."""
