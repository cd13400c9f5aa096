"""The oracles of any hyperbolicity cone, from the derivatives of log p.

A *general* block has a hyperbolic polynomial p, but no formula for its eigenvalues or its dual.

    block.py      `GeneralBlock`, and its part of a primal–dual step; start here
    witness.py    how such a block proves that a vector is in its dual cone
    frame.py      `Oracle`, which evaluates log p and its derivatives, and the block's frame
    metrics.py    the forms in which its Hessian and its scaling are held
    black_box.py  the block of a cone that offers nothing but a function for log p
    lines.py      the eigenvalues of one such cone, in JAX
"""
