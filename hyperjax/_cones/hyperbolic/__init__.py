"""The cone of a user's polynomial, and the checks that it is hyperbolic.

`cone.py` has the public `Hyperbolic` and `check_hyperbolic`, and calls on the other files:

- `audit.py` checks that a plain function is a homogeneous polynomial.
- `hyperbolicity.py` searches for a line on which p has a root that is not real.
- `direction.py` finds a direction, if the user gave none.
- `in_a_trace.py` has the one test that can run when p's numbers are traced.
- `table.py` builds the cone of a `Polynomial` from its factors.
"""
