"""The CPU backend on 1, 2, 4, 8 and 16 threads, as far as there are cores, on the default cases of `gpusvm bench`.

    python -m benchmarks.threads [--share 0.2] [--output FILE]

It exits with 1 if the number of threads changes a bit of a model.
"""

import argparse
import json
import sys
from functools import partial
from pathlib import Path

import gpusvm
from gpusvm.diagnostics.cases import generated_cases, in_float32
from gpusvm.diagnostics.whole_fits import steady_seconds
from gpusvm.runtime.ahead import compile_everything
from gpusvm.runtime.machine import cores

COUNTS = 1, 2, 4, 8, 16


def timings(case, budget):
    X, y, *_ = in_float32(case.data())
    alone = None
    for threads in (count for count in COUNTS if count <= cores()):
        model = getattr(gpusvm, case.estimator)(**case.parameters, device="cpu", n_jobs=threads)
        seconds = steady_seconds(partial(model.fit, X, y), budget)
        bits = model.dual_coef_.tobytes() + model.intercept_.tobytes()
        alone = alone or (seconds, bits)
        figures = {"seconds": seconds, "speedup": alone[0] / seconds, "same_bits": bits == alone[1]}
        yield {"case": case.name, "rows": len(y), "threads": threads} | figures


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--share", type=float, default=0.2, help="of each case's rows")
    parser.add_argument("--seconds", type=float, default=0.5, help="to spend on each figure")
    parser.add_argument("--output", type=Path, help="keep the figures in this JSON file")
    flags = parser.parse_args()
    compile_everything()
    fits = []
    for case in generated_cases(flags.share):
        for figures in () if case.is_large else timings(case, flags.seconds):
            fits.append(figures)
            print(figures, flush=True)
            if flags.output:
                flags.output.write_text(json.dumps({"cores": cores(), "fits": fits}))
    return not all(fit["same_bits"] for fit in fits)


if __name__ == "__main__":
    sys.exit(main())
