"""What runs any method: the loop, the limits, the history, and the way back to a `Solution`."""
