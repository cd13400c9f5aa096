"""The table of a run."""

import numpy as np

from benchmarks.results import Results

SHIFT = 0.1


def grid(results: Results) -> tuple[list[str], list[str], dict[tuple[str, str], dict]]:
    """The problems, the solvers, and the record of each pair that has one."""
    records = {
        (r["problem"], r["solver"]): r for r in results["records"] if r["status"] != "unsupported"
    }
    solvers = [s for s in results["config"]["solvers"] if any(key[1] == s for key in records)]
    return list(dict.fromkeys(key[0] for key in records)), solvers, records


def shifted_mean(
    records: list[dict], limit: float, shift: float = SHIFT, key: str = "seconds"
) -> float:
    """The geometric mean shifted by `shift` seconds, a failure counting as the limit."""
    seconds = np.array([record[key] if record["correct"] else limit for record in records])
    return float(np.exp(np.mean(np.log(np.maximum(seconds + shift, 1e-9)))) - shift)


def describe(record: dict | None) -> str:
    if record is None:
        return ""
    if record["status"] == "unsupported":
        return "cannot state it"
    if not record["correct"]:
        error = max(record.get(key, 0) for key in ("error", "violation", "gradient_error"))
        cell = f"✗ {record['status'][:20]}" + (f", off by {error:.0e}" if error else "")
        return cell + (f" ({record['seconds']:.3g})" if "seconds" in record else "")
    claimed = record["status"] in ("optimal", "infeasible", "unbounded")
    first = f" (first {record['first']:.3g})" if record["solver"].startswith("hyperjax") else ""
    if "second" in record:
        first = f" (first {record['first']:.2f}, second {record['second']:.2f})"
    return f"{record['seconds']:.3g}{'' if claimed else '*'}{first}"


def table(results: Results) -> str:
    """Markdown. Times are in seconds; * is a correct answer that its solver did not vouch for."""
    problems, solvers, records = grid(results)
    rows = [["problem", *solvers], ["---"] * (1 + len(solvers))]
    rows += [[name, *(describe(records.get((name, s))) for s in solvers)] for name in problems]
    columns = [[record for key, record in records.items() if key[1] == s] for s in solvers]
    limit = results["config"]["time_limit"]
    summaries = {
        "correct": lambda own: f"{sum(r['correct'] for r in own)} of {len(own)}",
        "and said so": lambda own: str(sum(r["correct"] and "*" not in describe(r) for r in own)),
        "false claims": lambda own: str(sum(r.get("misreported", False) for r in own)),
        "shifted mean": lambda own: f"{shifted_mean(own, limit):.3g}",
        "of first calls": lambda own: f"{shifted_mean(own, limit, key='first'):.3g}",
        "geometric mean": lambda own: f"{shifted_mean(own, limit, shift=0):.3g}",
        "peak MB": lambda own: f"{max(r['peak_mb'] for r in own):.0f}",
    }
    rows += [[name, *map(summary, columns)] for name, summary in summaries.items()]
    if {"second" in record for record in records.values() if record["correct"]} == {True}:
        for key in ("first", "second"):
            means = [f"{shifted_mean(own, limit, shift=0, key=key):.3g}" for own in columns]
            rows.append([f"{key} process, geometric mean", *means])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in rows)
