"""The whole vector, on the configurations that the start can reach. Begin with algorithm.py."""
