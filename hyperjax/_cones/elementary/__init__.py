"""The cones of the elementary symmetric polynomials."""
