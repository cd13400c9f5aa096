"""A pickle names the module of each class and function. These are the names in those of 0.1.0."""

import sys

from hyperjax._backend import sparse
from hyperjax._cones import packing, psd, smoothing
from hyperjax._model import problem, solution

sys.modules.update(
    {
        "hyperjax._matrix": sparse,
        "hyperjax._problem": problem,
        "hyperjax._smoothing": smoothing,
        "hyperjax._solution": solution,
    }
)
vars(psd).update(smat=packing.smat, svec=packing.svec)
