"""The cones of positive semidefinite matrices, real and Hermitian."""
