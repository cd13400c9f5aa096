"""A pickle names the module of each class and function. These are those that have moved."""

import sys

from hyperjax import _linalg
from hyperjax._cones import packing, psd, smoothing
from hyperjax._linalg import layouts, operators, sparse
from hyperjax._model import problem, solution

sys.modules.update(
    {
        "hyperjax._backend": _linalg,
        "hyperjax._backend.layouts": layouts,
        "hyperjax._backend.operators": operators,
        "hyperjax._backend.sparse": sparse,
        "hyperjax._matrix": sparse,
        "hyperjax._problem": problem,
        "hyperjax._smoothing": smoothing,
        "hyperjax._solution": solution,
    }
)
vars(psd).update(smat=packing.smat, svec=packing.svec)
