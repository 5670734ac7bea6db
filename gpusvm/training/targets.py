"""Many targets on one X, as the examples of one SVM. Its problems all stand on the same rows, and share their kernel.

`y` and `weights` then have a line for each target, with no weight where it was not measured. The solver needs a line
for each problem. A target of numbers is one problem. A target of classes has a problem for each pair of them, with
y = −1 for the first, +1 for the second, and no weight on the other classes' rows.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from gpusvm.data.inputs import not_finite
from gpusvm.model import class_pairs
from gpusvm.model.fitted import Target
from gpusvm.runtime.arrays import Array
from gpusvm.training.settings import Examples, Settings

MISSING = -1  # the code of a class that was not measured
_MOST_WASTE = 2  # so targets of up to four classes share a fit


def _require_measured(is_measured: Array, targets: Sequence[Target]) -> None:
    if not (has_any := is_measured.any(axis=1)).all():
        raise ValueError(f"target {targets[int(has_any.argmin())].name} has no measured row with any weight")


def of_numbers(y: Array, weights: Array, names: Sequence[str]) -> Examples:
    """`y` has a line for each target, and NaN where it was not measured."""
    if np.isinf(y).any():
        target, row = np.argwhere(np.isinf(y))[0]
        raise not_finite("y", y[target, row], row, target)
    targets = tuple(Target(name) for name in names)
    weights = np.where(np.isnan(y), 0.0, weights)
    _require_measured(weights > 0, targets)
    return Examples(np.nan_to_num(y).astype(np.float64, order="C"), np.ascontiguousarray(weights), targets=targets)


def of_classes(
    codes: Array, weights: Array, targets: Sequence[Target], weigh: Callable[[int, Array], Array] | None = None
) -> Examples:
    """`codes` has a line for each target, which numbers its labels. `weights` may have one too.

    `weigh(target, the codes that count)` returns a factor for each of that target's classes.
    """
    weights = np.where(codes == MISSING, 0.0, weights)
    _require_measured(weights > 0, targets)
    if weigh is not None:
        for number, own in enumerate(codes):
            weights[number] *= weigh(number, own[own != MISSING])[own]
    return Examples(codes.clip(min=0), weights, targets=tuple(targets))


def as_problems(examples: Examples) -> Examples:
    """Turn each line of classes into the lines of its pairs."""
    if not (examples.targets and examples.targets[0].labels):
        return examples
    signs = []
    shares = []
    for codes, weights, target in zip(examples.y, examples.weights, examples.targets, strict=True):
        first, second = class_pairs(len(target.labels))
        is_second = codes == second[:, None]
        signs.append(2.0 * is_second - 1)
        shares.append(weights * (is_second | (codes == first[:, None])))
    return replace(examples, y=np.concatenate(signs), weights=np.concatenate(shares), columns=examples)


def each_target(examples: Examples) -> Iterator[Examples]:
    """Yield the examples of a fit of each target alone."""
    examples = examples.columns or examples
    for y, weights, target in zip(examples.y, examples.weights, examples.targets, strict=True):
        yield Examples(y, weights, np.array(target.labels) if target.labels else None, examples.feature_name)


def are_fitted_apart(targets: Sequence[Target], settings: Settings) -> bool:
    """k classes take k(k − 1)/2 numbers a row in a shared fit, and k − 1 alone. A checkpoint holds only one fit."""
    alone = sum(max(1, len(target.labels) - 1) for target in targets)
    return settings.checkpoint is None and sum(target.n_problems for target in targets) > _MOST_WASTE * alone
