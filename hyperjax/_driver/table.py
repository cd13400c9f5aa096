"""The table that `verbose=True` prints."""

import dataclasses
import sys

import numpy as np

from hyperjax._model.solution import History


@dataclasses.dataclass(frozen=True)
class VerboseTable:
    """Prints one line for each record of a solve that minimises c·x."""

    sign: int
    offset: float
    to_stderr: bool = False
    distance: bool = False  # whether the records are half the squares of what is to be shown

    def _print(self, line: str) -> None:
        print(line, file=sys.stderr if self.to_stderr else sys.stdout, flush=True)

    def header(self) -> None:
        self._print(
            f"{'round':>5} {'gradients':>9} {'objective':>16} {'bound':>16} {'gap':>8} "
            f"{'shift':>8} {'time':>8}"
        )

    def __call__(self, row: History) -> None:
        objective, bound = (self.sign * float(v) + self.offset for v in (row.objective, row.bound))
        if self.distance:
            objective, bound = (v if v < 0 else (2 * v) ** 0.5 for v in (objective, bound))
        gap = abs(objective - bound) / (1 + abs(objective))
        seconds = "-" if np.isnan(row.time) else f"{float(row.time):.3f}s"
        self._print(
            f"{int(row.round):5d} {int(row.gradients):9d} {objective:16.8e} {bound:16.8e} "
            f"{gap:8.1e} {float(row.shift):8.1e} {seconds:>8}"
        )
