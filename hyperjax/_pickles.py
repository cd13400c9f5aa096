"""A pickle names the module of each class and function. These are the names that have moved.

Importing this module makes the old names resolve, so that the pickles of every release open.
"""

import importlib
import sys

# An old module that no longer exists, and the one that took its place.
_MOVED_MODULES = {
    "_backend": "_linalg",
    "_backend.layouts": "_linalg.layouts",
    "_backend.operators": "_linalg.operators",
    "_backend.sparse": "_linalg.sparse",
    "_cones.quadratic": "_cones.second_order.quadratic",
    "_cones.symmetric": "_cones.elementary.cone",
    "_cones.table": "_cones.hyperbolic.table",
    "_matrix": "_linalg.sparse",
    "_problem": "_model.problem",
    "_smoothing": "_cones.smoothing",
    "_solution": "_model.solution",
}

# A module or a folder that still exists, the module that now has some of its names, and those.
_MOVED_NAMES = [
    ("_cones.barriers", "_cones.barriers.cone", ["Exponential", "Power"]),
    ("_cones.determinantal", "_cones.determinantal.cone", ["Determinantal"]),
    ("_cones.dual", "_cones.dual.cone", ["Dual"]),
    ("_cones.hyperbolic", "_cones.hyperbolic.cone", ["Hyperbolic", "check_hyperbolic"]),
    ("_cones.packing", "_cones.svec", ["hmat", "hvec", "smat", "svec"]),
    ("_cones.psd", "_cones.psd.cone", ["HermitianPSD", "PSD"]),
    ("_cones.psd", "_cones.svec", ["smat", "svec"]),
    ("_cones.root", "_cones.root.cone", ["Root"]),
    ("_cones.second_order", "_cones.second_order.cone", ["RotatedSecondOrder", "SecondOrder"]),
    ("_cones.spectral", "_cones.spectral.cone", ["HermitianSpectral", "Spectral"]),
]

for old, new in _MOVED_MODULES.items():
    sys.modules[f"hyperjax.{old}"] = importlib.import_module(f"hyperjax.{new}")

for old, new, names in _MOVED_NAMES:
    old_module = importlib.import_module(f"hyperjax.{old}")
    new_module = importlib.import_module(f"hyperjax.{new}")
    for name in names:
        setattr(old_module, name, getattr(new_module, name))
