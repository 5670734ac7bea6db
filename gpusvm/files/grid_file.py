"""grid.py's file of results: a line `log2c=… log2g=… rate=…` for each point."""

from __future__ import annotations

import math
import os
import re

from gpusvm.files.archive import UnreadableFile
from gpusvm.files.atomic import PathLike, atomic_write
from gpusvm.files.streams import opened, whole_lines

Point = tuple[float | None, float | None]  # log₂C and log₂gamma; None on an axis that is switched off

_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"


def write_grid(path: PathLike, scores: dict[Point, float], measure: str) -> None:
    lines = []
    for point, score in scores.items():
        axes = [f"{name}={value}" for name, value in zip(("log2c", "log2g"), point, strict=True) if value is not None]
        lines.append(" ".join([*axes, f"{measure}={score:g}\n"]))
    with atomic_write(path) as file:
        file.write("".join(lines).encode())


def read_grid(path: PathLike, measure: str) -> dict[Point, float]:
    pattern = re.compile(rf"(?:log2c=({_NUMBER})\s+)?(?:log2g=({_NUMBER})\s+)?{measure}=({_NUMBER})")
    with opened(path) as source:
        lines = b"".join(whole_lines(source)).decode(errors="replace").splitlines(keepends=True)
    scores: dict[Point, float] = {}
    for number, line in enumerate(lines, 1):
        # A line with no end was cut short, perhaps in its number, so its point is computed again.
        if not line.endswith(("\n", "\r")) or not (text := line.partition("#")[0].strip()):
            continue
        match = pattern.fullmatch(text)
        if match is None or not math.isfinite(float(match[3])):
            raise UnreadableFile(f"{os.fspath(path)}, line {number}: expected log2c=… log2g=… {measure}=…")
        scores[float(match[1]) if match[1] else None, float(match[2]) if match[2] else None] = float(match[3])
    return scores
