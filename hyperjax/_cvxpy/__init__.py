"""The bridge to CVXPY. Users import it through `hyperjax.cvxpy`.

CVXPY *compiles* a model through a chain of *reductions*. They replace each atom by its *conic
form*, which is a new variable and cone constraints on it, and stack all variables into one vector
x. The result, called `program` here, holds the conic problem's data as sparse *tensors*: matrices
that map the stacked parameters, followed by a 1, to the entries of c, A, b and P. A model is *DPP*
if its data is affine in its parameters, so that it can be compiled once for all their values.

There are two ways in:

- `solver.py` is the solver for `problem.solve`. `stuffed.py` turns CVXPY's data into a `Problem`,
  and `status.py`, `twins.py` and `domain.py` prepare the answer.
- `layer.py` makes a model a JAX function. `admission.py` checks the model, and `model.py` turns its
  tensors into a map from parameters to a `Problem`, with `leaves.py` and `affine.py`.

Both improve CVXPY's rows by `restatement.py`. `constraint.py`, `atoms.py` and `forms.py` let a
model use hyperjax's cones, and `patches.py` makes every change to CVXPY itself.
"""

# An unpickled `InCone` imports only this package, and without its patch CVXPY would drop it.
from hyperjax._cvxpy import patches  # noqa: F401
