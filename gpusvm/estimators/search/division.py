"""Divides an evaluation among processes or a cluster's workers. Candidates that share kernel rows stay together."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable
from dataclasses import replace
from numbers import Real
from typing import Any

import joblib
from sklearn.base import clone
from sklearn.utils.parallel import delayed

from gpusvm.backends import gpu_number, inputs
from gpusvm.data.kernel_function import kind_named
from gpusvm.estimators.search.evaluation import Evaluation, Results
from gpusvm.runtime import machine
from gpusvm.runtime.ahead import is_python
from gpusvm.selection.search import by_kernel_function


def run_in_parts(evaluation: Evaluation, client: Any, parallel: Callable[..., Any]) -> Iterable[Results]:
    estimator = evaluation.estimator
    folds = range(len(evaluation.folds))
    kernels = [
        repr([candidate.get(name) for name in ("kernel", "gamma", "degree", "coef0")])
        for candidate in evaluation.candidates
    ]
    if client is not None:
        from gpusvm.cluster.spreading import spread_search

        return spread_search(client, evaluation.for_sharing(), kernels, len(folds))
    groups = by_kernel_function(kernels)
    jobs = min(joblib.effective_n_jobs(evaluation.n_jobs), len(groups)) if is_python(sys.executable) else 1
    if jobs == 1 or gpu_number(estimator.device) is not None or inputs.is_on_device(evaluation.X):
        return [evaluation.run(range(len(kernels)), folds)]
    # Small fits spend much of their time in Python, which threads would have to take turns at.
    share = replace(
        evaluation.for_sharing(),
        estimator=clone(estimator).set_params(cache_size=machine.cache_bytes(estimator.cache_size) / jobs / 2**20),
        n_jobs=max(1, machine.thread_count(evaluation.n_jobs) // jobs),
    )
    leaders = [estimator.get_params() | evaluation.candidates[group[0]] for group in groups]
    return parallel(delayed(share.run)(task, folds) for task in _tasks(groups, leaders, jobs))


def _tasks(groups: list[list[int]], parameters: list[dict[str, Any]], jobs: int) -> list[list[int]]:
    """Kernel functions of the distance share their distances within a task, so they make one task for each process.

    The work changes steadily with gamma. So they are sorted by gamma and dealt to the processes forwards and
    backwards in turn. Every other group is a task by itself.
    """
    gammas = {}
    for k, candidate in enumerate(parameters):
        kind = kind_named(candidate["kernel"])
        if kind is not None and kind.of_distance:
            gammas[k] = candidate["gamma"] if isinstance(candidate["gamma"], Real) else 0
    dealt = [groups[k] for k in sorted(gammas, key=gammas.__getitem__)]
    hands = [dealt[job :: 2 * jobs] + dealt[2 * jobs - 1 - job :: 2 * jobs] for job in range(min(jobs, len(dealt)))]
    others = [group for k, group in enumerate(groups) if k not in gammas]
    return [[c for group in hand for c in group] for hand in hands] + others
