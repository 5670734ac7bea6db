"""One run of `gpusvm grid`: its points, its files and its verdict."""

from __future__ import annotations

import importlib.util
import itertools
import os
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gpusvm.cli import job, results
from gpusvm.cli.console import note, report, require_extra, warn
from gpusvm.cli.validation import CrossValidation, require_folds
from gpusvm.files.atomic import reason, require_output
from gpusvm.files.grid_file import Point, read_grid, write_grid
from gpusvm.runtime.arrays import Array
from gpusvm.runtime.caller import warn_caller
from gpusvm.training.settings import Settings


class GridRun:
    def __init__(self, flags: Namespace) -> None:
        require_folds(flags.folds)
        self._flags = flags
        settings = job.settings_of(flags)
        stem = job.stem_of(flags.data)
        self._out = None if flags.out == "null" else flags.out or f"{stem}.out"
        self._png = None if "null" in (flags.png, flags.gnuplot) else flags.png or f"{stem}.png"
        if self._png and not flags.png and importlib.util.find_spec("matplotlib") is None:
            warn("there will be no heat map: it needs gpusvm's extra [plot]")
            self._png = None
        if self._png:
            require_extra("plot", "matplotlib")
        for path in filter(None, (self._out, self._png, flags.model)):
            require_output(path, flags.data)
        self._is_regression = settings.formulation.regresses
        self._measure = "mse" if self._is_regression else "rate"
        self._points: list[Point] = list(itertools.product(flags.log2c, flags.log2g))
        earlier = flags.resume or self._out or f"{stem}.out"
        resumes = flags.resume or (flags.resume == "" and os.path.exists(earlier))
        self._scores = read_grid(earlier, self._measure) if resumes else {}
        self._job = job.job_of(flags, settings)
        if self._job.examples.targets or "quantile" in settings.formulation.parameters:
            raise ValueError(
                "grid ranks by the accuracy or squared error of one target, which does not suit several targets or "
                "quantiles: use `gpusvm train -v`, or gpusvm.GridSearchCV"
            )

    def _settings_at(self, point: Point) -> Settings:
        exponents = {name: 2.0**value for name, value in zip(("C", "gamma"), point, strict=True) if value is not None}
        return replace(self._job.settings, **exponents)

    def _best(self) -> Point:
        """A tie goes to the smoother model."""
        sign = 1 if self._is_regression else -1
        known = [point for point in self._points if point in self._scores]
        return min(known, key=lambda point: (sign * self._scores[point], point[0] or 0, point[1] or 0))

    def run(self) -> None:
        with job.cluster_client(self._flags, self._job.settings) as client:
            self._search(client)
            self._conclude(self._best(), client)

    def _search(self, client: Any) -> None:
        flags = self._flags
        validation = CrossValidation(self._job, self._flags, client)
        todo = [point for point in self._points if point not in self._scores]
        if len(todo) < len(self._points):
            note(flags, f"{len(self._points) - len(todo)} of {len(self._points)} points are done already")

        def done(number: int, predicted: Array) -> None:
            figures = results.accuracy_report(predicted, validation.truth, self._is_regression)[1]
            score = figures["mean_squared_error"] if self._is_regression else 100 * figures["accuracy"]
            self._scores[todo[number]] = float(f"{score:g}")  # as the file has it, so that resuming changes nothing
            if self._out:
                self._try_to(partial(write_grid, self._out, self._scores, self._measure))
            if not (flags.quiet or flags.json):
                best = self._best()
                found = ", ".join(
                    f"{name}={2.0**value}" for name, value in zip("cg", best, strict=True) if value is not None
                )
                here = " ".join(str(value) for value in todo[number] if value is not None)
                print(f"[local] {here} {score:g} (best {found}, {self._measure}={self._scores[best]:g})", flush=True)

        if todo:
            validation.run([self._settings_at(point) for point in todo], done)

    def _try_to(self, write: Callable[[], None]) -> None:
        """The scores are printed too, so a file that cannot be written does not end the search."""
        try:
            write()
        except OSError as error:
            warn_caller(f"the search goes on without this file: {reason(error)}")

    def _conclude(self, best: Point, client: Any) -> None:
        flags = self._flags
        settings = self._settings_at(best)
        for flag, axis, value in zip(("-log2c", "-log2g"), (flags.log2c, flags.log2g), best, strict=True):
            if len(axis) > 1 and value in (axis[0], axis[-1]):
                warn(f"the best point lies on the edge of the grid, at {flag} {value:g}: extend that range")
        if flags.model:
            model, warning = job.fit_exact(self._job._replace(settings=settings), client)
            job.save_model(flags.model, job.stored_exact(model, settings), self._job.dataset, None)
            if warning is not None:
                warn(warning)
        if self._png:
            self._try_to(partial(self._draw, best))
        line = " ".join([*(str(2.0**value) for value in best if value is not None), f"{self._scores[best]:g}"])
        grid = [{"log2c": c, "log2g": g, self._measure: self._scores[c, g]} for c, g in self._points]
        figures = {"C": settings.C, "gamma": settings.gamma, self._measure: self._scores[best], "grid": grid}
        report(flags, [line], figures, even_if_quiet=True)

    def _draw(self, best: Point) -> None:
        from gpusvm.plots.decision import plain
        from gpusvm.plots.files import axes_saved_to, draw_heat_map

        assert self._png is not None
        cs = sorted(self._flags.log2c)
        gammas = sorted(self._flags.log2g)
        settings = self._settings_at(best)
        ticks = [["fixed" if value is None else f"{value:g}" for value in axis] for axis in (cs, gammas)]
        scores = np.array([[self._scores[c, g] for c in cs] for g in gammas])
        measure = "mean squared error" if self._is_regression else "accuracy, %"
        with axes_saved_to(self._png) as ax:
            draw_heat_map(ax, scores, ticks[0], ticks[1], (gammas.index(best[1]), cs.index(best[0])), measure)
            ax.set_title(
                f"{plain(job.stem_of(self._flags.data))}: best at C = {settings.C:g}, gamma = {settings.gamma:g}"
            )
