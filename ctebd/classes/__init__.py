"""Where a start can lead, worked out from the reactions alone."""
