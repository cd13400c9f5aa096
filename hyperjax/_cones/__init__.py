"""The cones that a user names, and the blocks that the methods see in their place.

base.py            `Cone`, the base of every public cone
interface/         what the methods ask of a block
general/           a block for any hyperbolic polynomial
nonnegative.py     the orthant: the simplest cone with a block
other folders      each holds a family of public cones, with their blocks
product.py, intersection.py, pullback.py, derivative.py, ratio.py
                   cones that are made of other cones
interior.py        testing and finding interior points
lowest.py          the smallest eigenvalue, with its derivative
smoothing.py       the paper's smoothed eigenvalues
svec.py            the public functions that pack matrices as vectors, over packing.py
edits.py           keeping compiled code in step with a user's subclass
"""
