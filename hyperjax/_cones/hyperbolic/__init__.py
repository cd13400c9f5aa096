"""The cone of a user's polynomial, and the checks that it is hyperbolic."""
