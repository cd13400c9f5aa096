"""The cone that bounds the root of a hyperbolic polynomial from below."""
