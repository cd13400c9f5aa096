"""Solve the models of a range of seeds, and print each disagreement and a tally."""

import argparse
import collections
import sys
from collections.abc import Iterator, Sequence

from benchmarks.models.comparison import SOLVERS, UNEXPLAINED, Finding, answer, compare
from benchmarks.models.generator import generate
from benchmarks.models.gradients import compare_gradient


def findings(
    seed: int, subject: str, gradient: bool, stalls: collections.Counter[str] | None = None
) -> Iterator[Finding]:
    """Of the subject's answer, and then of the layer. `stalls` counts those of each solver."""
    model = generate(seed)
    solvers = dict.fromkeys([subject, "clarabel", "scs"])
    peers = compare(model, {solver: answer(model, solver) for solver in solvers})
    if stalls is not None:
        stalls.update({solver: int(found.kind == "stall") for solver, found in peers.items()})
    kind, detail = peers.pop(subject)
    remarks = [f"{peer}: {': '.join(filter(None, found))}" for peer, found in peers.items()]
    if kind == "right" and all(found.kind == "right" for found in peers.values()):
        yield Finding("all agree")
    else:
        kind = "right, unlike a peer" if kind == "right" else kind
        yield Finding(kind, " | ".join(filter(None, [detail, *remarks, " ".join(model.families)])))
    if gradient and model.status == "optimal":
        yield compare_gradient(model, seed)


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.models", description=__doc__)
    add = parser.add_argument
    add("start", type=int, help="the first seed")
    add("stop", type=int, help="the seed after the last")
    add("--gradients", type=int, default=0, metavar="K", help="check Layer on every K-th seed")
    add("--solver", choices=list(SOLVERS), default="hyperjax", help="the one to judge")
    arguments = parser.parse_args(argv)
    if not 0 <= arguments.start < arguments.stop:
        parser.error("the seeds must have 0 ≤ start < stop")
    tally: collections.Counter[str] = collections.Counter()
    stalls: collections.Counter[str] = collections.Counter()
    for seed in range(arguments.start, arguments.stop):
        gradient = arguments.gradients > 0 and seed % arguments.gradients == 0
        for kind, detail in findings(seed, arguments.solver, gradient, stalls):
            tally[kind] += 1
            if detail:
                print(
                    f"{seed}: {kind.upper() if kind in UNEXPLAINED else kind}: {detail}", flush=True
                )
    unexplained = sum(tally[kind] for kind in UNEXPLAINED)
    print(*(f"{count} {kind}" for kind, count in tally.most_common()), sep="; ")
    print("stalls:", ", ".join(f"{solver} {count}" for solver, count in stalls.items()))
    print(f"{unexplained} unexplained in {arguments.stop - arguments.start} models")
    return int(unexplained > 0)


if __name__ == "__main__":
    sys.exit(main())
