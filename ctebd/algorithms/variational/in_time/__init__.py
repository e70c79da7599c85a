"""Evolution in time on any graph."""
