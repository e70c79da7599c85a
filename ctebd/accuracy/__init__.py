"""Runs a point. For a tolerance it chooses the algorithm and its settings, and estimates errors. See solve.py."""
