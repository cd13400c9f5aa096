"""The options of a solve: their checks, and what follows from them.

In a trace, a numeric option may itself be traced. Its range then cannot raise an error, so
`Options.nan_if_invalid` makes the solve end as INVALID_DATA instead.
"""

import math
import numbers
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from hyperjax._arrays.checks import require_choice, spoilt_unless
from hyperjax._arrays.trees import Array, Flag, Scalar, has_tracer, record
from hyperjax._cones.base import whole_number
from hyperjax._cones.smoothing import ROUTES
from hyperjax._model.solution import METHODS as ACTUAL_METHODS
from hyperjax._model.solution import Solution

METHODS = (*ACTUAL_METHODS, "auto")
PROJECTORS = ("auto", "dense", "low-rank", "sparse", "matrix-free")
# The tightest gap that single precision can prove.
FLOAT32_TOLERANCE = 1e-3
# In double precision, a solve aims below this gap only if `tol` itself is below it.
_SMALLEST_AIM = 1e-10
# The default of `max_gradients`, for methods that factor often or need few gradients.
MOST_GRADIENTS = 10_000
# The default for methods with many cheap steps: the paper's, the splitting, Burer and Monteiro's.
MOST_ITERATIONS = 100_000
_warned_of_float32 = False
# What each numeric option must be: in words for the error, and as a test that works on a tracer.
_RANGES = {
    "tol": ("between 0 and 1, such as 1e-6", lambda v: (v > 0) & (v < 1)),
    "margin": ("0 or more", lambda v: (v >= 0) & (v < math.inf)),
    "smoothing": ("above 0, such as 0.01, or None", lambda v: (v > 0) & (v < math.inf)),
    "time_limit": ("0 seconds or more", lambda v: v >= 0),
}


@record
class Options:
    """The options of `hyperjax.solve`, whose docstring describes each. Making one checks them.

    No field is static, so even the strings are leaves, and `jit` cannot take this as an argument.
    It is a pytree so that its traced leaves can be found and replaced, which checks it again. To
    let a step read an option, copy it into the task's `Settings` in `_driver/run.py`.
    """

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
            is_required = name in ("tol", "margin")  # the others may be None
            if is_required or getattr(self, name) is not None:
                _require_number(getattr(self, name), name, wanted, is_valid)
        if self.max_gradients is not None and not has_tracer(self.max_gradients):
            count = self.max_gradients
            is_whole = isinstance(count, numbers.Real) and count % 1 == 0  # as the float 1e4 is
            whole_number(int(count) if is_whole else count, "max_gradients", 0)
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

    def nan_if_invalid(self, data: Array) -> Array:
        """Return `data`, or NaN if a traced option has a value that a plain call would refuse."""
        tests = {name: is_valid for name, (_, is_valid) in _RANGES.items()}
        tests["max_gradients"] = lambda count: (count >= 0) & (count % 1 == 0)
        for name, is_valid in tests.items():
            value = getattr(self, name)
            if has_tracer(value):
                data = spoilt_unless(is_valid(value), data)
        return data

    @property
    def hessian_metric(self) -> bool:
        return isinstance(self.metric, str) and self.metric == "hessian"

    @property
    def asked(self) -> str:
        """The method that the user asked for, by its name or by an option that only it has.

        With method="auto", a `metric` implies "main", and `inner` or `via` implies "recentered".
        """
        if self.method != "auto":
            return self.method
        if not self.hessian_metric:
            return "main"
        return "auto" if self.inner is None and self.via == "auto" else "recentered"

    def gradient_limit(self, has_cheap_steps: bool) -> Scalar:
        """Return `max_gradients`, or its default for the method that is to run."""
        needs_many = has_cheap_steps or self.asked in ("main", "agm")
        default = MOST_ITERATIONS if needs_many else MOST_GRADIENTS
        return default if self.max_gradients is None else self.max_gradients

    @property
    def allows_first_order(self) -> bool:
        """Whether the first-order path may run: no option asks for a Hessian or another method."""
        has_defaults = self.projector == self.via == "auto" and self.inner is None
        return has_defaults and self.asked in ("auto", "recentered")

    @property
    def needs_float64(self) -> bool:
        """Whether `tol` is, or may be, tighter than single precision can prove."""
        return has_tracer(self.tol) or bool(self.tol < FLOAT32_TOLERANCE)

    def tolerances(self, dtype: Any, xp: Any, sharpening: Scalar) -> tuple[Scalar, Scalar]:
        """Return the gap to accept, and the gap to aim at, which is `sharpening` times that.

        In float32 neither goes below `FLOAT32_TOLERANCE`. In float64 `tol` stays as it is, and
        sharpening stops at `_SMALLEST_AIM`. `xp` is the namespace to compute in.
        """
        floor = FLOAT32_TOLERANCE if dtype == np.float32 else 0.0
        if floor and self.needs_float64:
            _warn_of_float32()
        tol = xp.maximum(self.tol, floor)
        aim = xp.maximum(tol * sharpening, xp.minimum(tol, floor or _SMALLEST_AIM))
        return tol, aim


def _require_number(value: Any, name: str, wanted: str, is_valid: Callable[[float], Flag]) -> None:
    if not isinstance(value, numbers.Real) and getattr(value, "shape", None) != ():
        raise TypeError(f"{name} must be a number, {wanted}, not {value!r}")
    if not has_tracer(value) and not is_valid(float(value)):
        raise ValueError(f"{name} must be {wanted}, not {value}")


def _warn_of_float32() -> None:
    """Warn that `tol` has been loosened, once in each process."""
    global _warned_of_float32
    if not _warned_of_float32:
        _warned_of_float32 = True
        warnings.warn(
            f"this device has no float64, so tol is at least {FLOAT32_TOLERANCE:g}; for more "
            "digits, solve on a CPU or a GPU",
            stacklevel=5,
        )
