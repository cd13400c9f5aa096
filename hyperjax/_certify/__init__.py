"""The tests behind each status, for every method and for `hyperjax verify`.

- `optimum.py` tests for OPTIMAL.
- `rays.py` tests for INFEASIBLE and UNBOUNDED. It cleans a ray first, with the help of
  `equations.py` and `low_rank.py`, and within the budget of `cleaning.py`.
- `definite.py` proves a large matrix positive definite, for Burer and Monteiro's method.
- `claim.py` applies such tests to a stored solution.
"""
