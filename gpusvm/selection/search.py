"""Many candidates on many folds, ordered so that they share the data, the kernel rows and their solutions."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from gpusvm.backends.interface import Backend, Gram, Reuse
from gpusvm.data.kernel_function import KernelFunction
from gpusvm.data.matrix import Matrix
from gpusvm.runtime.arrays import FLOAT32, Array
from gpusvm.runtime.threads import current_team
from gpusvm.solver.monitor import Monitor
from gpusvm.training import diagnosis
from gpusvm.training.folds import held_out_decisions, solve_fold, starts_are_sound
from gpusvm.training.settings import Examples, Settings, growth
from gpusvm.training.solution import Dual, Start
from gpusvm.training.train import Fit, finish_fit, workspace_for

_FOLDS_THAT_REPAY_AN_ANCHOR, _SOLVES_THAT_REPAY_A_CACHE = 3, 10
_ANCHOR_ROUGHNESS = 30  # times tol: taking out a fold moves the optimum much further than that


class Fold(NamedTuple):
    train: Array
    test: Array


@dataclass(frozen=True)
class Trial:
    """One candidate on one fold. Its model's `support` counts the rows of the whole data."""

    candidate: int
    fold: int
    seconds: float
    fit: Fit | None = None
    decisions: Callable[[Array], Array] | None = None  # of rows of any fold, from the solver's own sums
    error: ValueError | None = None


@dataclass
class Search:
    """`examples_on(candidate, rows)` gives weight to those rows only, and may derive class weights from them.

    `finish` gets each trial as soon as it is solved, on any thread.
    """

    data: Matrix
    candidates: Sequence[Settings]
    folds: Sequence[Fold]
    examples_on: Callable[[int, Array], Examples]
    finish: Callable[[Trial], None]

    def run(self, backend: Backend | None = None) -> None:
        self._members = np.unique(np.concatenate([rows for fold in self.folds for rows in fold]))
        examples = self.examples_on(0, self._members)
        classes, by_kernel = None if examples.labels is None else examples.y, self._folds_by_kernel()
        several_gammas = sum(kernel.name == "rbf" for kernel in by_kernel) > 1
        for linear in (False, True):  # the linear kernel's data may be centred
            kernels = [kernel for kernel in by_kernel if (kernel.name == "linear") == linear]
            if not kernels:
                continue
            with workspace_for(self.data, self.candidates[next(iter(by_kernel[kernels[0]]))], backend) as workspace:
                for kernel in kernels:
                    reuse = Reuse.DISTANCES if several_gammas else Reuse.NOTHING
                    if sum(map(len, by_kernel[kernel].values())) >= _SOLVES_THAT_REPAY_A_CACHE:
                        reuse |= Reuse.ROWS
                    with closing(workspace.gram(kernel, classes, reuse)) as gram:
                        self._run_on(gram, by_kernel[kernel])

    def _folds_by_kernel(self) -> dict[KernelFunction, dict[int, list[int]]]:
        """gamma='scale' is worked out from each fold's own rows, so then no two folds share a matrix."""
        groups: dict[KernelFunction, dict[int, list[int]]] = {}
        for c, settings in sorted(
            enumerate(self.candidates), key=lambda pair: (pair[1].epsilon, pair[1].nu, pair[1].C)
        ):
            for f, fold in enumerate(self.folds):
                groups.setdefault(settings.kernel_function(self.data, fold.train), {}).setdefault(c, []).append(f)
        return groups

    def _run_on(self, gram: Gram, folds_of: dict[int, list[int]]) -> None:
        """Along the path of C, solve on all rows once, and start each fold from that anchor."""
        last: tuple[Settings, Dual] | None = None
        for c, folds in folds_of.items():
            settings = self.candidates[c]
            start = None if last is None else _carried(*last, settings)
            if len(folds) < _FOLDS_THAT_REPAY_AN_ANCHOR or not starts_are_sound(gram, settings):
                for f in folds:
                    last = (settings, dual) if (dual := self._try(gram, c, f, start)) else last
                continue
            began, rough = time.perf_counter(), replace(settings, tol=_ANCHOR_ROUGHNESS * settings.tol)
            try:
                anchor = self._solve(gram, rough, self.examples_on(c, self._members), start)[0]
                last, start = (settings, anchor), anchor.start if anchor.certificate.converged.all() else None
            except ValueError:
                start = None  # each fold will meet the error, or not, on its own
            share = (time.perf_counter() - began) / len(folds)
            current_team().for_each(
                partial(self._try, gram, c, start=start, seconds=share),
                folds,
                None if gram.tuning(FLOAT32).side_by_side else 1,
            )

    def _solve(self, gram: Gram, settings: Settings, examples: Examples, start: Start | None) -> tuple[Dual, Monitor]:
        diagnosis.require_solvable(self.data, gram.kernel, examples, settings)
        monitor = Monitor(settings.max_time, [] if settings.callback is None else [settings.callback])
        return solve_fold(gram, examples, settings, monitor, self._members, start), monitor

    def _try(self, gram: Gram, c: int, f: int, start: Start | None, seconds: float = 0.0) -> Dual | None:
        settings, began = self.candidates[c], time.perf_counter() - seconds
        try:
            dual, monitor = self._solve(gram, settings, self.examples_on(c, self.folds[f].train), start)
            fit = finish_fit(gram, dual, settings, monitor)
        except ValueError as error:
            self.finish(Trial(c, f, time.perf_counter() - began, error=error))
            return None
        self.finish(
            Trial(c, f, time.perf_counter() - began, fit, lambda rows: held_out_decisions(gram, dual, rows, settings))
        )
        return dual


def _carried(old: Settings, dual: Dual, new: Settings) -> Start:
    return dual.start if new.form in ("nu_svc", "one_class") else dual.start.scaled(growth(old.C, new.C))


def only(examples: Examples, rows: Array) -> Examples:
    """A row that is named twice counts twice."""
    return replace(examples, weights=examples.weights * np.bincount(rows, minlength=len(examples.y)))


def by_kernel_function(kernels: Sequence[object]) -> list[list[int]]:
    """The candidates that should stay together when a search is divided, since they share kernel rows."""
    groups: dict[object, list[int]] = {}
    for candidate, kernel in enumerate(kernels):
        groups.setdefault(kernel, []).append(candidate)
    return list(groups.values())
