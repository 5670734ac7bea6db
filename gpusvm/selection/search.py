"""Many candidates on many folds, ordered so that they share the data, the kernel rows and their solutions."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import astuple, dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from gpusvm import thresholds
from gpusvm.backends.interface import Gram, Reuse
from gpusvm.data.kernel_function import KernelFunction
from gpusvm.data.matrix import Matrix
from gpusvm.runtime.arrays import Array
from gpusvm.selection.starts import Starts
from gpusvm.training import diagnosis
from gpusvm.training.dual import Task, solve_dual, solve_duals
from gpusvm.training.folds import folds_at_once, held_out_decisions
from gpusvm.training.monitoring import monitor_for
from gpusvm.training.settings import Examples, Settings
from gpusvm.training.solution import Start
from gpusvm.training.train import Fit, finish_fit, workspace_for

Key = tuple[int, int]  # a candidate and a fold


class Fold(NamedTuple):
    train: Array
    test: Array


@dataclass(frozen=True)
class Trial:
    """One candidate on one fold. Its model's `support` counts the rows of the whole data."""

    candidate: int
    fold: int
    seconds: float = 0.0
    fit: Fit | None = None
    decisions: Callable[[Array], Iterator[Array]] | None = None  # of rows of any fold, a tile at a time
    error: ValueError | None = None


@dataclass
class Search:
    """`examples_on(candidate, rows)` gives weight to those rows only, and may derive class weights from them.

    `finish` gets each trial as soon as it is solved.
    """

    data: Matrix
    candidates: Sequence[Settings]
    folds: Sequence[Fold]
    examples_on: Callable[[int, Array], Examples]
    finish: Callable[[Trial], None]

    def run(self) -> None:
        is_member = np.zeros(self.data.shape[0], bool)
        for fold in self.folds:
            is_member[fold.train] = is_member[fold.test] = True
        self._members = np.flatnonzero(is_member)
        self._starts = Starts(len(self.folds))
        examples = self.examples_on(0, self._members)
        classes = None if examples.labels is None else examples.y
        # Small class pairs are each solved from one block, and read neither cached rows nor a start's Kβ.
        counts = np.zeros(0) if classes is None else np.sort(np.bincount(classes[self._members]))
        self._in_rounds = len(counts) <= 2 or counts[-2:].sum() > thresholds.CPU.single_block
        by_kernel = self._fits_by_kernel()
        several_gammas = sum(kernel.kind.of_distance for kernel in by_kernel) > 1
        for linear in (False, True):  # the linear kernel's data may be centred
            kernels = [kernel for kernel in by_kernel if kernel.kind.has_features == linear]
            if not kernels:
                continue
            with workspace_for(self.data, self.candidates[by_kernel[kernels[0]][0][0]]) as workspace:
                for kernel in sorted(kernels, key=astuple):
                    reuse = Reuse.DISTANCES if several_gammas else Reuse.NOTHING
                    if self._in_rounds and len(by_kernel[kernel]) >= thresholds.SOLVES_OF_A_SEARCH:
                        reuse |= Reuse.ROWS
                    with closing(workspace.gram(kernel, classes, reuse)) as gram:
                        self._run_on(gram, by_kernel[kernel])

    def _fits_by_kernel(self) -> dict[KernelFunction, list[Key]]:
        """gamma='scale' is worked out from each fold's own rows, so then no two folds share a matrix."""
        groups: dict[KernelFunction, list[Key]] = {}
        for c, settings in sorted(
            enumerate(self.candidates), key=lambda pair: (pair[1].epsilon, pair[1].nu, pair[1].C)
        ):
            for f, fold in enumerate(self.folds):
                groups.setdefault(settings.kernel_function(self.data, fold.train), []).append((c, f))
        return groups

    def _run_on(self, gram: Gram, keys: list[Key]) -> None:
        """The fits on one kernel matrix share their rounds, in batches that hold all the folds of some candidates."""
        n_folds = len({f for _, f in keys})
        batch: dict[Key, Task] = {}
        for c, f in keys:
            settings = self.candidates[c]
            try:
                task = Task(self.examples_on(c, self.folds[f].train), settings)
                diagnosis.require_solvable(self.data, gram.kernel, task.examples, settings)
            except ValueError as error:
                self.finish(Trial(c, f, error=error))
                continue
            if depends_on_its_path(settings, gram.kernel):
                self._solve(gram, {(c, f): task}, task.examples.members)
                continue
            batch[c, f] = task._replace(start=self._starts.start_for(f, gram.kernel, settings))
            most = folds_at_once(gram, task)
            if len(batch) >= (most - most % n_folds or most):
                self._solve(gram, batch, self._members)
                batch = {}
        if batch:
            self._solve(gram, batch, self._members)

    def _solve(self, gram: Gram, tasks: dict[Key, Task], members: Array) -> None:
        """Tasks that are solved together share the time that they took."""
        began = time.perf_counter()
        monitor = monitor_for(next(iter(tasks.values())).settings)
        try:
            duals = solve_duals(gram, list(tasks.values()), monitor, members)
        except ValueError as error:  # as of a hard margin
            for key in tasks:
                self.finish(Trial(*key, error=error))
            return
        share = (time.perf_counter() - began) / len(tasks)
        for ((c, f), (examples, settings, start, _)), dual in zip(tasks.items(), duals, strict=True):
            began = time.perf_counter()
            try:
                if start is not None and dual.outcomes.any():  # short of the optimum, the start still shows
                    dual = solve_dual(gram, Task(examples, settings), monitor, members)
                fit, dual = finish_fit(gram, dual, settings, monitor, members)
            except ValueError as error:
                self.finish(Trial(c, f, error=error))
                continue
            if len(self.candidates) > 1 and not depends_on_its_path(settings, gram.kernel):
                self._starts.keep(f, gram.kernel, settings, dual.start if self._in_rounds else Start(dual.beta))
            decisions = partial(held_out_decisions, gram, dual, settings=settings)
            self.finish(Trial(c, f, share + time.perf_counter() - began, fit, decisions))


def depends_on_its_path(settings: Settings, kernel: KernelFunction) -> bool:
    """Whether a fit may end short of the one optimum. It is then solved alone, from zero, on its training rows."""
    is_limited = settings.max_time is not None or settings.callback is not None or settings.max_iter >= 0
    return is_limited or settings.is_hard or kernel.may_be_indefinite


def only(examples: Examples, rows: Array) -> Examples:
    """A row that is named twice counts twice."""
    return replace(examples, weights=examples.weights * np.bincount(rows, minlength=examples.y.shape[-1]))


def by_kernel_function(kernels: Sequence[object]) -> list[list[int]]:
    """The candidates that should stay together when a search is divided, since they share kernel rows."""
    groups: dict[object, list[int]] = {}
    for candidate, kernel in enumerate(kernels):
        groups.setdefault(kernel, []).append(candidate)
    return list(groups.values())
