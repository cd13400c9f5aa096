"""The bridge to CVXPY. `hyperjax.cvxpy` is its public face."""

# An unpickled `InCone` imports only this package, and without its patch CVXPY would drop it.
from hyperjax._cvxpy import patches  # noqa: F401
