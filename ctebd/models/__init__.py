"""Reactions and rates, turned into the bond terms of a master equation."""
