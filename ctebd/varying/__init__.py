"""What varies a point's rates: derivatives with respect to them, and fits of them to data. Begin with solve.py."""
