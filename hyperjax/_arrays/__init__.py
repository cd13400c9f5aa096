"""One array namespace for NumPy and JAX, records of arrays, and checks of a user's arrays."""
