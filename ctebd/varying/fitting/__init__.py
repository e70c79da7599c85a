"""Fits of parameters to data, by least squares. Begin with fit.py."""
