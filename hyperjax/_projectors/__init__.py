"""The linear solvers of the methods' steps: factor once, solve often.

A *projector* solves the saddle-point system [M Aᵀ; A 0], with M = P + GᵀHG. That projects onto
{dx : A dx = 0} in the inner product of M, whence the name. `base.py` has the interface and the
letters, `plans.py` what each projector costs, and `choice.py` and `euclidean.py` choose one.

    name            the projector                    what it is built from
    "dense"         dense, augmented                 saddle (the dense factors), gram, minors
                    elimination                      pivots, and the same
    "low-rank"      low_rank                         saddle, gram, minors
    "sparse"        sparse                           host, assembly, factorisation, pivoting, fill
    "matrix-free"   dense or low_rank, with a core   iterative; or structured and bordered
                    conjugate, for the splitting

A new name needs a plan in `plans.py`, an entry in `_PLANNERS` of `choice.py`, and one in
`PROJECTORS` of `_model/options.py`. `_cvxpy/tracing.py` lists the names that need no callback.

The word *border* has three uses. `Saddle.bordered` marks the rows of G whose z is an unknown. A
core's border is the B beside its M. In `fill.py` it is the neighbours of some pivots.

`affine.py` is the plain Euclidean projection on A x = b, for the parts of Renegar's methods that
`Radial` offers.
"""
