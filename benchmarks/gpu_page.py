"""Writes a run of `.ci/gpu` into the manual:  python -m benchmarks.gpu_page gpu.json docs

It replaces the section "Measured speed" of gpu.md, draws gpu-times.png, and keeps the run as gpu.json.
"""

import json
import re
import sys
from pathlib import Path

import numpy as np

from benchmarks.charts import time_bars
from gpusvm.diagnostics import tables

# Seconds for SVC.fit on an RTX PRO 6000, from cuML 26.10's benchmark page. The cases are named for its shapes.
PUBLISHED = {"19531x128": 0.066, "195312x16": 0.315, "195312x128": 0.98, "195312x512": 2.10, "1953125x128": 39.7}
INTRODUCTION = """## Measured speed

![Fit times on a GPU](gpu-times.png)

These are from `.ci/gpu` on {date}: {card}, beside {processor}.
[The columns](#what-bench-reports) are those of `gpusvm bench`. cuML's published times are from an RTX PRO 6000 and its
own data, so only the shapes are the same.

"""


def with_published(fits):
    """Each case's rows together. A published time joins a case that ran at its full size."""
    for case in dict.fromkeys(fit["case"] for fit in fits):
        own = [fit for fit in fits if fit["case"] == case]
        yield from own
        if case in PUBLISHED and case == f"{own[0].get('rows')}x{own[0].get('features')}":
            yield {"case": case, "library": "cuML, published", "fit_seconds": PUBLISHED[case]}


def chart(fits, card):
    times = {(fit["library"], fit["case"]): fit["fit_seconds"] for fit in fits if "fit_seconds" in fit}
    libraries, cases = (list(dict.fromkeys(names)) for names in zip(*times, strict=True))
    series = {library: [times.get((library, case), np.nan) for case in cases] for library in libraries}
    return time_bars(cases, series, f"fit time, seconds (log scale); {card}")


def publish(run, folder):
    stages = run["stages"]
    if run["emulator"]:
        sys.exit("this run was a rehearsal on the emulator, and its times say nothing of a GPU")
    if failed := [name for name, stage in stages.items() if stage["status"] not in ("passed", "incomplete")]:
        sys.exit(f"this run failed or did not end in {', '.join(failed)}: mend that before its times are published")
    figures = stages.get("bench", {}).get("figures", {})
    fits = list(with_published(figures.get("fits", [])))
    if not any("fit_seconds" in fit for fit in fits):
        sys.exit("this run timed no fit: it needs the stage bench")
    section = INTRODUCTION.format_map(run | run["machine"])
    for table in filter(None, (tables.markdown(tables.FITS, fits), tables.tile_table(figures.get("tiles", [])))):
        section += "\n".join(table) + "\n\n"
    page = folder / "gpu.md"
    before, after = re.split(r"^## Measured speed\n.*?(?=^## )", page.read_text("utf-8"), flags=re.M | re.S)
    chart(fits, run["machine"]["card"]).savefig(folder / "gpu-times.png")
    (folder / "gpu.json").write_text(json.dumps(run, indent=1) + "\n", "utf-8")
    page.write_text(before + section + after, "utf-8")
    print("Now revise the figures that README.md and the rest of gpu.md quote from it.")


if __name__ == "__main__":
    publish(json.loads(Path(sys.argv[1]).read_text("utf-8")), Path(sys.argv[2]))
