"""Pictures of a solve and of a cone. They need the `plot` extra."""

from hyperjax._platform.messages import require_extra as _require_extra

_require_extra("matplotlib", "hyperjax.plot", "plot")

from hyperjax._plot import cone_slice, convergence  # noqa: E402

__all__ = ["cone_slice", "convergence"]
