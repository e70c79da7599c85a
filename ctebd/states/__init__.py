"""Vectors over configurations, as a matrix product state or a list, and what is measured on them."""
