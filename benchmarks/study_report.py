"""Tables and plots of the simulation study."""

from pathlib import Path

import numpy as np
import pandas as pd
from datasets import TRUTH
from matplotlib.figure import Figure

PARAMETERS = [*TRUTH, "phi"]
SCORES = ["crps", "mae", "rmse", "coverage", "width", "waic"]
CASE = ["n", "phi", "m", "method"]


def with_errors(rows: pd.DataFrame) -> pd.DataFrame:
    for name in PARAMETERS:
        truth = TRUTH.get(name, rows["phi"])
        lower, upper = rows[f"{name} lower"], rows[f"{name} upper"]
        rows[f"{name} bias"] = rows[f"{name} mean"] - truth
        rows[f"{name} covered"] = ((lower <= truth) & (truth <= upper)).astype(float)
        rows[f"{name} interval"] = upper - lower
    return rows


def coverage_gaps(rows: pd.DataFrame, method: str) -> pd.DataFrame:
    """How many more replicates `method` covers than the NNGP, and the standard error of that."""
    covered = rows.set_index([*CASE, "replicate"]).filter(like="covered")
    gaps = (covered.xs(method, level="method") - covered.xs("NNGP", level="method")).dropna()
    total, error = (values.groupby(CASE[:-1]).sum() for values in (gaps, gaps**2))
    return total.map("{:+.0f}".format) + np.sqrt(error).map(" ({:.1f})".format)


def paired_gaps(rows: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    """Means of each fit less the NNGP's at the least m, so cases with fewer replicates compare."""
    data, nngp = ["n", "phi", "replicate"], rows[rows["method"] == "NNGP"]
    reference = nngp[nngp["m"] == nngp["m"].min()].set_index(data)[columns]
    gaps = rows[columns] - rows[data].join(reference, on=data)[columns]
    return gaps.groupby([rows[name] for name in CASE]).mean()


def boxes(rows: pd.DataFrame, columns: list[str]) -> Figure:
    scenarios = rows.groupby(["n", "phi"])
    figure = Figure(figsize=(3.2 * len(scenarios), 1.9 * len(columns) + 1), layout="constrained")
    panels = figure.subplots(len(columns), len(scenarios), sharex="col", squeeze=False)
    for stack, ((n, phi), scenario) in zip(panels.T, scenarios, strict=True):
        cases = scenario.groupby(["m", "method"])
        labels = [
            f"{method}, m = {m}" if m else f"{method} (our code)" for m, method in cases.groups
        ]
        for axes, column in zip(stack, columns, strict=True):
            axes.boxplot([case[column].dropna() for _, case in cases], flierprops={"marker": "."})
            axes.set_ylabel(column)
            if column.endswith("bias"):
                axes.axhline(0, color="gray", linewidth=0.8)
        stack[0].set_title(f"n = {n:,}, phi = {phi}")
        stack[-1].set_xticks(range(1, len(labels) + 1), labels, rotation=90)
    return figure


def report(rows: pd.DataFrame, folder: Path) -> None:
    if rows.empty:
        return
    rows = with_errors(rows)
    cases, tables = rows.groupby(CASE), {}
    costs = [name for name in ("seconds", "clusters", "ess") if name in rows]
    tables["Median cost"] = cases[costs].median().assign(replicates=cases.size())
    for kind in ("bias", "covered", "interval"):
        tables[f"Mean {kind}"] = cases[[f"{name} {kind}" for name in PARAMETERS]].mean()
    scores = [name for name in SCORES if name in rows]
    tables["Mean held-out scores, and WAIC"] = cases[scores].mean()
    paired = [f"{name} {kind}" for kind in ("bias", "interval") for name in PARAMETERS[2:]]
    tables["Less the NNGP on the same data"] = paired_gaps(rows, [*paired, "crps", "rmse"])
    for method in ("anchored", "cNNGP"):
        if {method, "NNGP"} <= set(rows["method"]):
            tables[f"Replicates covered, {method} less NNGP (se)"] = coverage_gaps(rows, method)
    for title, table in tables.items():
        print(f"\n{title}\n{table.to_string(float_format='{:.4g}'.format)}")
    rows.to_csv(folder / "all.csv", index=False)
    for name, columns in (
        ("bias", [f"{name} bias" for name in PARAMETERS]),
        ("intervals", [f"{name} interval" for name in PARAMETERS]),
        ("scores", scores + costs[:1]),
    ):
        boxes(rows, columns).savefig(folder / f"study-{name}.png", dpi=70)
