"""The options of a solve, checked."""

import math
import numbers
import warnings
from typing import Any

import numpy as np

from hyperjax._arrays.checks import require_choice, spoilt_unless
from hyperjax._arrays.trees import Array, has_tracer, record
from hyperjax._cones.base import whole_number
from hyperjax._cones.smoothing import ROUTES
from hyperjax._model.solution import METHODS as ACTUAL_METHODS
from hyperjax._model.solution import Solution

METHODS = (*ACTUAL_METHODS, "auto")
PROJECTORS = ("auto", "dense", "low-rank", "sparse", "matrix-free")
FLOAT32_TOLERANCE = 1e-3
# The default budgets: of methods that factor often or need few gradients, and of the others.
MOST_GRADIENTS, MOST_ITERATIONS = 10_000, 100_000
_warned_of_float32 = False
# What each number must be, in words and as a test that a trace can make too.
_RANGES = {
    "tol": ("between 0 and 1, such as 1e-6", lambda v: (v > 0) & (v < 1)),
    "margin": ("0 or more", lambda v: (v >= 0) & (v < math.inf)),
    "smoothing": ("above 0, such as 0.01, or None", lambda v: (v > 0) & (v < math.inf)),
    "time_limit": ("0 seconds or more", lambda v: v >= 0),
}


@record
class Options:
    """`solve` describes them."""

    method: str = "auto"
    tol: float = 1e-6
    max_gradients: int | None = None
    time_limit: float | None = None
    verbose: bool = False
    warm_start: Solution | None = None
    margin: float = 0.0
    projector: str = "auto"
    metric: Any = "hessian"
    via: str = "auto"
    inner: Any = None
    keep_iterates: bool = False
    smoothing: float | None = None

    def __post_init__(self) -> None:
        require_choice(self.method, "method", METHODS)
        require_choice(self.projector, "projector", PROJECTORS)
        require_choice(self.via, "via", ROUTES)
        for name, (wanted, is_valid) in _RANGES.items():
            if name in ("tol", "margin") or getattr(self, name) is not None:
                _require_number(getattr(self, name), name, wanted, is_valid)
        if self.max_gradients is not None and not has_tracer(self.max_gradients):
            count = self.max_gradients
            whole = isinstance(count, numbers.Real) and count % 1 == 0
            whole_number(int(count) if whole else count, "max_gradients", 0)
        if isinstance(self.metric, str):
            require_choice(self.metric, "metric", ("hessian", "euclidean"))
        if self.method == "recentered" and not self.hessian_metric:
            raise ValueError(
                'method="recentered" works in the Hessian\'s inner product; '
                'for another metric, pass method="main" or "agm"'
            )
        if self.inner is not None and not hasattr(self.inner, "update"):
            raise TypeError(
                f"inner must be an optax transformation, like optax.adam(0.3), not {self.inner!r}"
            )
        if self.method in ("primal-dual", "splitting", "burer-monteiro") and (
            self.inner or self.via != "auto" or not self.hessian_metric
        ):
            raise ValueError(
                "inner, via and metric belong to Renegar's methods; leave them out, or pass "
                'method="auto"'
            )
        if self.inner is not None and self.asked != "recentered":
            raise ValueError(f'method="{self.asked}" always runs AGM; leave inner out')
        if not isinstance(self.warm_start, Solution | None):
            raise TypeError(
                f"warm_start must be an earlier Solution, not a {type(self.warm_start).__name__}; "
                "pass a strictly feasible point as e"
            )

    def spoiling(self, data: Array) -> Array:
        """`data`, or NaN if a traced option has a value that a plain call would refuse."""
        tests = {name: is_valid for name, (_, is_valid) in _RANGES.items()}
        tests["max_gradients"] = lambda count: (count >= 0) & (count % 1 == 0)
        for name, is_valid in tests.items():
            if has_tracer(value := getattr(self, name)):
                data = spoilt_unless(is_valid(value), data)
        return data

    @property
    def hessian_metric(self) -> bool:
        return isinstance(self.metric, str) and self.metric == "hessian"

    @property
    def asked(self) -> str:
        """The method, which `inner`, `via` and `metric` imply if it is "auto"."""
        if self.method != "auto":
            return self.method
        if not self.hessian_metric:
            return "main"
        return "auto" if self.inner is None and self.via == "auto" else "recentered"

    def gradient_limit(self, splitting: bool) -> Array:
        default = MOST_ITERATIONS if splitting or self.asked in ("main", "agm") else MOST_GRADIENTS
        return default if self.max_gradients is None else self.max_gradients

    @property
    def allows_first_order(self) -> bool:
        """Whether nothing here asks for a Hessian, or for another method than the first-order."""
        default = self.projector == self.via == "auto" and self.inner is None
        return default and self.asked in ("auto", "recentered")

    @property
    def needs_float64(self) -> bool:
        """Whether `tol` is, or may be, tighter than single precision can prove."""
        return has_tracer(self.tol) or bool(self.tol < FLOAT32_TOLERANCE)

    def tolerances(self, dtype: Any, xp: Any, sharpening: Array) -> tuple[Array, Array]:
        """The gap to accept, and the one to aim at, which is `sharpening` times that."""
        floor = FLOAT32_TOLERANCE if dtype == np.float32 else 0.0
        if floor and self.needs_float64:
            _warn_of_float32()
        tol = xp.maximum(self.tol, floor)
        return tol, xp.maximum(tol * sharpening, xp.minimum(tol, floor or 1e-10))


def _require_number(value: Any, name: str, wanted: str, valid: Any) -> None:
    if not isinstance(value, numbers.Real) and getattr(value, "shape", None) != ():
        raise TypeError(f"{name} must be a number, {wanted}, not {value!r}")
    if not has_tracer(value) and not valid(float(value)):
        raise ValueError(f"{name} must be {wanted}, not {value}")


def _warn_of_float32() -> None:
    global _warned_of_float32
    if not _warned_of_float32:
        _warned_of_float32 = True
        warnings.warn(
            f"this device has no float64, so tol is at least {FLOAT32_TOLERANCE:g}; for more "
            "digits, solve on a CPU or a GPU",
            stacklevel=5,
        )
