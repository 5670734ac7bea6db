"""The figures of `gpusvm bench` as Markdown."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

# Each heading with the format of its cells.
THROUGHPUT = {
    "Data": "{data}",
    "Kernel entries a second": "{entries_per_second:.3g}",
    "GFLOP/s in dot products": "{gflops:,.1f}",
    "Rounds a second": "{rounds_per_second:.4g}",
}
FITS = {
    "Case": "{case}",
    "Shape": "{rows:,} x {features:,}",
    "Library": "{library}",
    "Fit, s": "{fit_seconds:.3g}",
    "Floor, s": "{floor_seconds:.3g}",
    "Card at work": "{card_share:.0%}",
    "Prediction, s": "{predict_seconds:.3g}",
    "Support vectors": "{support_vectors:,}",
    "Accuracy or R2": "{score:.4f}",
    "Certified": "{certified}",
    "Note": "{note}",
}


def _cell(form: str, figures: Mapping[str, Any]) -> str:
    try:
        return form.format_map(figures)
    except KeyError:
        return ""


def markdown(columns: Mapping[str, str], records: Iterable[Mapping[str, Any]]) -> list[str]:
    """A cell whose figure is missing stays empty, and a column of such cells is left out."""
    rows = [{heading: _cell(form, record) for heading, form in columns.items()} for record in records]
    headings = [heading for heading in columns if any(row[heading] for row in rows)]
    lines = [headings, ["---"] * len(headings), *([row[heading] for heading in headings] for row in rows)]
    return [f"| {' | '.join(line)} |" for line in lines] if rows else []


def tile_table(figures: Sequence[Mapping[str, Any]]) -> list[str]:
    """A row for each tile, and a column for each number of features."""
    records: dict[str, dict[str, Any]] = {}
    columns = {"Fused product, TFLOP/s": "{tile}"}
    for figure in figures:
        key = f"of_{figure['features']}"
        columns[f"{figure['features']:,} features"] = f"{{{key}:.3g}}"
        records.setdefault(figure["tile"], {"tile": figure["tile"]})[key] = figure["tflops"]
    return markdown(columns, records.values())


def kernel_table(fits: Sequence[Mapping[str, Any]]) -> list[str]:
    records = []
    for fit in fits:
        if "kernels" in fit:
            longest_first = sorted(fit["kernels"].items(), key=lambda item: -item[1]["seconds"])
            cells = (f"{name}: {1e3 * total['seconds']:,.1f} ({total['launches']:,})" for name, total in longest_first)
            records.append({"case": fit["case"], "kernels": "; ".join(cells)})
    return markdown({"Case": "{case}", "Each CUDA kernel in the fit: ms (launches)": "{kernels}"}, records)
