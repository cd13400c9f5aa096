"""Renegar's radial method, with e and the inner product chosen afresh in every round.

`rounds.py` is the method. Each of its steps has a module:

    level.py        factors the projection on e's level set, in the Hessian's inner product
    certificate.py  makes duals from Dikin's ellipsoid at e
    best.py         judges those, and keeps the best point and duals
    radial.py       searches for a direction, by the paper's accelerated gradient method (AGM)
    optax_inner.py  does the same by an optax transformation
    centring.py     centres the new e on its level set

`set_up.py` uses the first and the last of these to prepare a point for the paper's methods.

The stage of `rounds.py` is compiled even in a plain call, so its own code may use `jnp` and `lax`.
That of `set_up.py` runs in NumPy. So all that it calls must use `xp`: `level.py`, `centring.py`,
`best.adopt`, `rounds.first_damping` and `rounds.repaired`.

In this folder the *barrier* is +log p, as `frame.barrier` returns it, and so is maximised.
"""
