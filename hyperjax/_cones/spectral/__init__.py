"""The derivative cones of the PSD cone."""
