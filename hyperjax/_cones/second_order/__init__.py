"""The second-order cones, and the cone of a quadratic form."""
