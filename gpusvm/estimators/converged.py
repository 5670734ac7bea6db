"""The type of `converged_`."""

from __future__ import annotations

from typing import Any

import numpy as np


class Converged(np.ndarray):
    """One flag for each binary problem. As a whole it is true if all of them are."""

    def __bool__(self) -> bool:
        return bool(np.asarray(self).all())

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        """What is computed from it is an ordinary array."""
        return np.asarray(array)[()]

    def __reduce__(self) -> Any:
        return np.asarray(self).__reduce__()

    def __repr__(self) -> str:
        return repr(np.asarray(self))
