"""Values, derivatives and roots of a homogeneous polynomial p.

p is *hyperbolic* in the direction e if λ ↦ p(x − λe) has only real roots for every x. Those roots
are the *eigenvalues* of x, and the *cone* of p holds the x whose eigenvalues are not negative.

- Eigenvalues, given only log p: `line.py` has the derivatives that the others use. `laguerre.py`
  finds the smallest, `cluster.py` refines it if it is repeated, and `companion.py` finds them all.
  `contour.py` and `derivatives.py` give the smoothed minimum, and the latter p's derivatives in e.
- The elementary symmetric polynomial e_k: `circle.py` serves real points of its cone, and
  `recurrence.py` short vectors. `elementary.py` serves any point, with `power_sums.py`.
- A user's function: `traced.py` makes a pytree of it, `factors.py` cheapens its derivatives, and
  `oracle.py` compiles them.
- A user's table of monomials: `polynomial.py` is the public class, and `symbolic.py` reads SymPy.
  `table.py` and `monomials.py` evaluate it, and `sturm.py` tests its roots exactly.
"""
