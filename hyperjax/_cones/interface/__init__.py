"""What the methods ask of a cone: blocks, their frames and scalings, and stacks of them.

A user's cone is rewritten as a linear map into a product of *blocks*. Blocks of one kind and size
form a *stack*, and are computed together. p is a block's polynomial, and −log p its barrier. A
cone's *numbers* are its array leaves, such as coefficients, in which JAX may differentiate.

    block.py, oracles.py  a block, and its methods grouped by who calls them
    descriptions.py       what a block may read of the public cone that it stands for
    costs.py              a block's estimates of its time and memory
    metric.py             a block's positive semidefinite matrix H, for the projectors
    frame.py              a block seen from an interior point, for Renegar's methods
    scaling.py            a block's part of a primal–dual step
    local.py              the derivatives of log p at one point
    face.py               a block's part of a ray that is being cleaned
    stacked.py            the product of the stacks, which works on whole vectors
"""
