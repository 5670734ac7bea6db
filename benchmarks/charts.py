"""Draws the docs' charts from a run's tables:  python -m benchmarks.charts TABLES.json FOLDER"""

import json
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure


def time_bars(names, series, xlabel, colours=None):
    """A group of bars for each name. `series` has each library's seconds, with NaN where it has none."""
    figure = Figure((7.5, 1.2 + 0.14 * len(series) * len(names)), dpi=110, layout="constrained")
    ax, places = figure.add_subplot(), np.arange(len(names))
    if colours:
        ax.set_prop_cycle(color=colours)
    step = 0.84 / len(series)
    for k, (label, cells) in enumerate(series.items()):
        bars = ax.barh(
            places + step * (k - (len(series) - 1) / 2), list(map(_seconds, cells)), step - 0.01, label=label
        )
        labels = [cell if isinstance(cell, str) else f"{cell:.3g}" for cell in cells]
        ax.bar_label(bars, labels, fontsize=7, padding=2)
    ax.set(xscale="log", xlabel=xlabel, yticks=places)
    ax.set_yticklabels(names, fontsize=8)
    ax.margins(x=0.1, y=0.01)
    ax.invert_yaxis()
    figure.legend(loc="outside upper center", ncols=min(3, len(series)), frameon=False)
    return figure


def fit_times(rows):
    """Ordinary, hard and large cases, each beside the peers that were timed on it."""
    libraries = {
        "gpusvm": ["gpusvm"],
        "scikit-learn-intelex": ["intelex", "intelex-dense"],
        "scikit-learn": ["scikit-learn"],
    }
    series = {
        label: [min((row[column] for column in columns if column in row), key=_seconds, default=np.nan) for row in rows]
        for label, columns in libraries.items()
    }
    names = [f"{row['case']}\n{row['shape']}" for row in rows]
    return time_bars(names, series, "fit time on two CPU cores, seconds (log scale)", ["tab:green", "tab:blue", "0.6"])


def _seconds(cell):
    """A peer that was stopped has "over" its limit."""
    return float(str(cell).removeprefix("over "))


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
    fit_times(tables["Fit, seconds"] + tables["Hard and large fits, seconds"]).savefig(folder / "fit-times.png")
    score_against_time(tables["Score against time"]).savefig(folder / "solvers.png")
