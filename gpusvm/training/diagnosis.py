"""Why a fit cannot start or did not converge, in words that say what to do."""

from __future__ import annotations

import math

import numpy as np

from gpusvm.backends.interface import Gram
from gpusvm.data.kernel_function import KernelFunction
from gpusvm.data.matrix import Matrix, dense
from gpusvm.model import Certificate, class_pairs
from gpusvm.model.fitted import Target
from gpusvm.runtime import machine
from gpusvm.runtime.arrays import Array, spread_sample, starts_of
from gpusvm.runtime.outcome import Outcome
from gpusvm.runtime.sparse import used_columns
from gpusvm.training.layout import class_weights, count_problems
from gpusvm.training.settings import Examples, Settings
from gpusvm.training.solution import Dual

_LARGEST_ENTRY = 1e150  # the pair steps square sums of such entries
_UNSCALED = 30.0
_LARGE_C = 100.0
_SAMPLED_ENTRIES = 1 << 22


def scaling_advice(data: Matrix, examples: Examples, by_range: bool = False) -> str | None:
    """Names the feature that reaches furthest from zero, or has the widest range, if that can be the trouble."""
    data = data.uncentred or data
    rows = spread_sample(data.shape[0], max(1, int(_SAMPLED_ENTRIES / (data.mean_row_length + 1))))
    columns, sample = used_columns(data.take(np.append(rows, np.nan_to_num(data.square_norms, nan=np.inf).argmax())))
    if not len(columns):
        return None
    low, high = (dense(ends).reshape(-1).astype(np.float64) for ends in (sample.min(axis=0), sample.max(axis=0)))
    sizes = high / 2 - low / 2 if by_range else np.maximum(high, -low)
    widest = sizes.argmax()
    usual = np.quantile(sizes[sizes > 0], 0.5, method="lower") if sizes.any() else 0
    if sizes[widest] < _UNSCALED:
        return None
    name = examples.feature_name(int(columns[widest]))
    dwarfs = sizes[widest] >= _UNSCALED * usual
    comparison = ", and dwarfs the others" if dwarfs and by_range else ""
    return f"feature {name} spans {low[widest]:,.6g} to {high[widest]:,.6g}{comparison}: scale the data"


def _overflow(data: Matrix, kernel: KernelFunction, examples: Examples) -> ValueError:
    cure = "lower degree or gamma" if "degree" in kernel.parameters else "use smaller values"
    advice = None if kernel.kind.is_given else scaling_advice(data, examples)
    return ValueError(
        f"the {kernel.name} kernel overflows float64 on this data; {advice + ', or ' if advice else ''}{cure}"
    )


def require_finite_entries(data: Matrix, kernel: KernelFunction, examples: Examples) -> None:
    data.require_signs_for(kernel)
    sizes = data.magnitudes(kernel).max(), math.sqrt(data.rounding_risk(kernel).max()), kernel.gamma
    if not all(size < _LARGEST_ENTRY for size in sizes):
        raise _overflow(data, kernel, examples)


def require_room(slots: int, n: int) -> None:
    """A fit holds at least four tables with this many coefficients for each row."""
    if (needed := 4 * 8 * slots * n) > (most := machine.most_data_bytes()):
        raise MemoryError(
            f"{n:,} rows with {slots:,} coefficients each need {needed / 2**30:,.1f} GB, and this process can have "
            f"{most / 2**30:,.1f} GB: use fewer classes, targets or rows"
        )


def require_solvable(data: Matrix, kernel: KernelFunction, examples: Examples, settings: Settings) -> None:
    if not examples.weights.any():
        raise ValueError("every row's weight is zero once the class weights are applied")
    require_finite_entries(data, kernel, examples)
    if settings.formulation.divides_by_margin:
        totals = _weights_of_pairs(examples)
        limits = np.where(
            totals.all(axis=0), 2 * totals.min(axis=0) / np.where(totals.any(axis=0), totals.sum(axis=0), 1), 1
        )
        worst = int(limits.argmin())
        if settings.nu > limits[worst] * (1 + 1e-12):
            digits = 5 - math.floor(math.log10(limits[worst]))
            raise ValueError(
                f"specified nu is infeasible: {_classes_of(examples, worst)} weigh {totals[0, worst]:g} and "
                f"{totals[1, worst]:g}, so the largest feasible nu is "
                f"{math.floor(limits[worst] * 10**digits * (1 + 1e-13)) / 10**digits:g}, not {settings.nu:g}"
            )


def _weights_of_pairs(examples: Examples) -> Array:
    """Return the weight of each problem's first class, and that of its second."""
    if examples.labels is None:
        return np.stack([(examples.weights * (examples.y == sign)).sum(axis=1) for sign in (-1, 1)])
    return class_weights(examples).take(class_pairs(len(examples.labels)))


def _classes_of(examples: Examples, problem: int) -> str:
    targets = examples.targets or (Target("", tuple(examples.labels if examples.labels is not None else ())),)
    starts = starts_of(np.array([target.n_problems for target in targets]))
    number = int(starts.searchsorted(problem, "right")) - 1
    name, labels = targets[number]
    first, second = (labels[side[problem - starts[number]]] for side in class_pairs(len(labels)))
    return f"classes {first} and {second}" + f" of target {name}" * bool(name)


def require_usable(gram: Gram, dual: Dual, settings: Settings) -> None:
    examples = dual.examples
    if not np.isfinite(dual.offsets.sum() + np.einsum("ij,ij", dual.beta, dual.products)):
        raise _overflow(gram.data, gram.kernel, examples)
    if dual.is_marginless.any() and dual.is_marginless.sum() == count_problems(examples):
        raise ValueError(lack_of_margin(dual, settings))


def lack_of_margin(dual: Dual, settings: Settings) -> str:
    return (
        f"nu={settings.nu:g} leaves no margin between {_classes_of(dual.examples, int(dual.is_marginless.argmax()))}, "
        "which overlap more than that: raise nu, or use C-SVC"
    )


def _likely_cause(data: Matrix, examples: Examples, settings: Settings) -> str:
    if settings.precision == "float32":
        return "precision='float32' is too coarse here: use 'auto'"
    if data.asymmetry > 1e-12 * data.magnitudes(KernelFunction(settings.kernel)).max():
        return f"K[i, j] and K[j, i] differ by up to {data.asymmetry:.2g}: pass (K + K.T) / 2"
    kind = settings.kernel_kind
    offsets_are_free = kind.has_features or kind.ignores_shifts
    if not kind.is_given and (advice := scaling_advice(data, examples, offsets_are_free)):
        return advice
    if examples.weights.max() * settings.C >= _LARGE_C and settings.formulation.has_c:
        return f"C={settings.C:g} is very large for this data: lower it, or raise tol"
    return kind.advice or f"tol={settings.tol:g} is very small for this problem: raise it"


def convergence_warning(data: Matrix, examples: Examples, settings: Settings, certificate: Certificate) -> str | None:
    outcomes = certificate.status
    violations = certificate.kkt_violation
    failed = np.flatnonzero(outcomes)
    if not len(failed):
        return None
    worst = failed[violations[failed].argmax()]
    outcome = Outcome(outcomes[worst])
    what = {
        Outcome.ROUNDING: "rounding errors exceed the tolerance",
        Outcome.STALLED: "it was making too little progress to finish",
        Outcome.MAX_ITER: "it reached max_iter" + f"={settings.max_iter}" * (settings.max_iter >= 0),
        Outcome.MAX_TIME: f"it reached max_time={settings.max_time}",
        Outcome.CALLBACK: "the callback stopped it",
    }[outcome]
    share = f" in {len(failed)} of {len(outcomes)} binary problems" if len(outcomes) > 1 else ""
    reached = (
        f"a KKT violation of {violations[worst]:.3g}" if violations[worst] < math.inf else "an unknown KKT violation"
    )
    message = (
        f"The solver terminated early{share}, with the status '{outcome.name.lower()}', at {reached} "
        f"(tol={settings.tol:g}): {what}"
    )
    return f"{message}; {_likely_cause(data, examples, settings)}" if outcome <= Outcome.STALLED else message
