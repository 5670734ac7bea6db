"""Draws the docs' charts from a run's tables:  python -m benchmarks.charts TABLES.json FOLDER"""

import json
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure


def fit_times(rows):
    figure = Figure((7.5, 4.2), dpi=110, layout="constrained")
    ax, places = figure.add_subplot(), np.arange(len(rows))
    series = {
        "gpusvm": ["gpusvm"],
        "scikit-learn-intelex": ["intelex", "intelex-dense"],
        "scikit-learn": ["scikit-learn"],
    }
    for k, ((label, columns), colour) in enumerate(zip(series.items(), ("tab:green", "tab:blue", "0.6"), strict=True)):
        times = [min(row.get(column, np.inf) for column in columns) for row in rows]
        bars = ax.barh(
            places + 0.28 * (k - 1), np.where(np.isfinite(times), times, np.nan), 0.27, label=label, color=colour
        )
        ax.bar_label(bars, fmt="%.3g", fontsize=7, padding=2)
    ax.set(
        xscale="log",
        xlabel="fit time on two CPU cores, seconds (log scale)",
        yticks=places,
        yticklabels=[row["case"] for row in rows],
    )
    ax.invert_yaxis()
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure


def score_against_time(rows):
    cases = list(dict.fromkeys(row["case"] for row in rows))
    figure = Figure((8, 3.9), dpi=110, layout="constrained")
    for ax, case in zip(figure.subplots(1, len(cases), squeeze=False)[0], cases, strict=True):
        for row, marker in zip((row for row in rows if row["case"] == case), "*s^vooo", strict=False):
            ax.scatter(
                row["seconds"], row["score"], s=70, marker=marker, label=row["solver"] if case == cases[0] else None
            )
        ax.set(xscale="log", xlabel="fit time, seconds", ylabel="test accuracy", title=case)
        ax.tick_params(axis="x", which="minor", labelbottom=False)
    figure.legend(loc="outside lower center", ncols=4, frameon=False, fontsize=8)
    return figure


if __name__ == "__main__":
    tables, folder = json.loads(Path(sys.argv[1]).read_text()), Path(sys.argv[2])
    fit_times(tables["Fit, seconds"]).savefig(folder / "fit-times.png")
    score_against_time(tables["Score against time"]).savefig(folder / "solvers.png")
