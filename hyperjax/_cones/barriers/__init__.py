"""The exponential and power cones."""
