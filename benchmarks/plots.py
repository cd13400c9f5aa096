"""Performance profiles, the convergence of our methods side by side, and gradients against 1/ε."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.report import grid
from benchmarks.results import Results


def _profile(results: Results) -> Figure:
    """Dolan and Moré's: the share of problems that a solver ends within a factor of the best."""
    problems, solvers, records = grid(results)
    times = np.full((len(problems), len(solvers)), np.nan)
    for (problem, solver), record in records.items():
        if record["correct"]:
            times[problems.index(problem), solvers.index(solver)] = max(record["first"], 1e-6)
    ratios = times / np.fmin.reduce(times, axis=1, keepdims=True)
    factors = np.geomspace(1, 2 * np.nanmax(ratios, initial=1), 400)
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    for solver, column in zip(solvers, ratios.T, strict=True):
        axes.semilogx(factors, np.mean(column <= factors[:, None], axis=1), label=solver)
    axes.set(
        xlabel="first call, over the fastest one's",
        ylabel="share of problems",
        ylim=(0, 1.03),
    )
    axes.grid(alpha=0.3)
    axes.legend()
    return figure


def _convergence(problem: str, records: list[dict]) -> Figure:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    figure.suptitle(problem)
    for axes, work in zip(figure.subplots(1, 2, sharey=True), ("gradients", "time"), strict=True):
        for record in records:
            history, optimum = record["history"], record["optimum"]
            errors = np.abs(np.array(history["objective"]) - optimum) / (1 + abs(optimum))
            axes.loglog(
                history[work][1:], np.maximum(errors[1:], 1e-12), ".-", label=record["solver"]
            )
        axes.set(xlabel="seconds" if work == "time" else work, ylabel="relative error")
        axes.grid(alpha=0.3)
        axes.legend()
    return figure


_COUNTS = {
    ("hyperjax-main-sweep", "theorem"): ("the theorem's bound", "k--"),
    ("hyperjax-main-sweep", "proved"): ("MainAlgo, until it proves ε", "C0o:"),
    ("hyperjax-main-sweep", "gradients"): ("MainAlgo", "C0o-"),
    ("subgradient-sweep", "gradients"): ("radial subgradient", "C1s-"),
}


def _rates(problems: list[str], records: dict[tuple[str, str], dict]) -> Figure:
    figure = Figure(figsize=(3.4 * len(problems), 3.6), layout="constrained")
    panels = figure.subplots(1, len(problems), sharey=True, squeeze=False)[0]
    for axes, problem in zip(panels, problems, strict=True):
        for (solver, key), (label, style) in _COUNTS.items():
            if rows := records.get((problem, solver), {}).get("sweep"):
                points = [(1 / row["epsilon"], row[key]) for row in rows]
                axes.loglog(*zip(*points, strict=True), style, label=label, markersize=4)
        axes.set(title=problem, xlabel="1/ε")
        axes.grid(alpha=0.3)
    panels[0].set(ylabel="gradients")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def draw(results: Results, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    problems, _, records = grid(results)
    if problems:
        _profile(results).savefig(folder / "profile.png", dpi=130)
    if swept := list(dict.fromkeys(key[0] for key, own in records.items() if own.get("sweep"))):
        _rates(swept, records).savefig(folder / "rates.png", dpi=110)
    for problem in problems:
        own = [r for r in records.values() if r["problem"] == problem and "history" in r]
        if own and all(isinstance(record["optimum"], int | float) for record in own):
            _convergence(problem, own).savefig(
                folder / f"convergence-{Path(problem).name}.png", dpi=130
            )
