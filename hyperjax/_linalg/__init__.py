"""Dense and sparse matrices, their factorisations, and iterative solvers.

- `sparse.py` holds a matrix while a problem is stated and prepared. Its pattern is static.
- `operators.py` holds a matrix during the iterations. Its pattern is data.
- `layouts.py` rearranges a sparse matrix so that XLA multiplies by it quickly.
- `hermitian.py` holds symmetric and Hermitian matrices that multiply a thin matrix.
- `dense.py` factors dense matrices, and `krylov.py` solves by products alone.
- `brackets.py` solves many scalar equations at once.

A *trace* is a run under `jit`, `vmap` or `grad`, in which arrays are JAX's tracers. Otherwise they
are *concrete*, and NumPy and SciPy do the work. Most functions here have a branch for each.
"""
