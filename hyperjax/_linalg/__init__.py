"""Dense and sparse matrices, their factorisations, and iterative solvers."""
