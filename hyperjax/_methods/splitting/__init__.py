"""An accelerated operator splitting, for standard cones that are too large to factor."""
