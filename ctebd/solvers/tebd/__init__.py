"""Time-evolving block decimation: one driver, and an engine for each way of cutting a bond."""
