"""Linear algebra with an operator and a vector. Begin with algorithm.py."""
