"""Renegar's radial method, with e and the inner product chosen afresh in every round.

`rounds.py` is the method. Each of its steps has a module:

    level.py        factors the projection on e's level set, in the Hessian's inner product
    certificate.py  makes duals from Dikin's ellipsoid at e
    best.py         judges those, and keeps the best point and duals
    radial.py       searches for a direction, by the paper's accelerated gradient method (AGM)
    optax_inner.py  does the same by an optax transformation
    centring.py     centres the new e on its level set

`set_up.py` uses the first and the last of these to prepare a point for the paper's methods.
"""
