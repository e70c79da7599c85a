"""Reports on how long things take: to relax, to forget, and to arrive."""
