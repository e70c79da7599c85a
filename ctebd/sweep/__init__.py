"""A study, its points, and the way from them to a store."""
