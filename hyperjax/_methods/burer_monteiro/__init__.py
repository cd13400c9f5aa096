"""Burer and Monteiro's method: one large PSD matrix X as R Rᴴ, for a thin R.

It minimises C·X over PSD X with 𝒜(X) = b, or ≤ b in some rows. The multipliers y give the dual
slack S = C + 𝒜ᵀy, and prove the bound −b·y once S is PSD. The modules, in the order of a solve:

    choice.py        decides whether the method runs
    statement.py     reads the user's problem in the form above
    manifold.py      finds the constraints that R can meet exactly at every step
    model.py         scales the statement, and finds multipliers that make S definite
    steps.py         is the method's round. It calls the next four:
    trust_region.py  improves R
    multipliers.py   updates the augmented Lagrangian of the other constraints
    rank.py          adds and drops columns of R
    certificate.py   proves a bound, or a ray
    whole.py         converts a warm start from the user's vectors, and the answer to them

`places.py` moves between packed vectors and matrices for all of them. `_driver/low_rank.py` calls
them in that order, and `_driver/low_rank_answer.py` gives R the user's units.
"""
