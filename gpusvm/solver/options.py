"""What a caller may choose about a solve."""

from __future__ import annotations

from dataclasses import dataclass

PRECISIONS = ("auto", "float32", "float64")


@dataclass(frozen=True)
class Options:
    tol: float = 1e-3
    shrinking: bool = True
    precision: str = "auto"
    max_iter: int | None = None  # pair steps for each problem

    def steps_left(self, taken: int, most: int) -> int:
        return most if self.max_iter is None else min(most, self.max_iter - taken)
