"""The table that `verbose=True` prints."""

import dataclasses
import sys

import numpy as np

from hyperjax._model.solution import History


@dataclasses.dataclass(frozen=True)
class VerboseTable:
    """Prints a line for each row of a history, once it has applied the user's sign and offset.

    It is frozen so that it can be a static argument of `jit`.
    """

    sign: int
    offset: float
    to_stderr: bool = False
    distance: bool = False  # whether the rows hold ½d² for a projection, and d is to be shown

    def _print(self, line: str) -> None:
        print(line, file=sys.stderr if self.to_stderr else sys.stdout, flush=True)

    def _shown(self, minimised: float) -> float:
        value = self.sign * float(minimised) + self.offset
        if not self.distance or value < 0:  # an early bound may be negative, and has no root
            return value
        return (2 * value) ** 0.5

    def header(self) -> None:
        self._print(
            f"{'round':>5} {'gradients':>9} {'objective':>16} {'bound':>16} {'gap':>8} "
            f"{'shift':>8} {'time':>8}"
        )

    def __call__(self, row: History) -> None:
        objective = self._shown(row.objective)
        bound = self._shown(row.bound)
        gap = abs(objective - bound) / (1 + abs(objective))
        seconds = "-" if np.isnan(row.time) else f"{float(row.time):.3f}s"
        self._print(
            f"{int(row.round):5d} {int(row.gradients):9d} {objective:16.8e} {bound:16.8e} "
            f"{gap:8.1e} {float(row.shift):8.1e} {seconds:>8}"
        )
