"""The generator H of a master equation: its events, its bond terms, and its sparse matrix."""
