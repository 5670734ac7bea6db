"""Goes on with less memory when the device runs out in mid-fit, as it can when others share the card."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from gpusvm.backends.gram import LocalGram
from gpusvm.backends.interface import Gradient, GradientLost
from gpusvm.runtime.arrays import Width


class Recovering:
    """Stands in for a `Gram` or a `Gradient`. After a MemoryError it calls `recover`, and tries again."""

    def __init__(self, inner: Any, recover: Callable[[], None]) -> None:
        self._inner, self._recover = inner, recover

    def __getattr__(self, name: str) -> Any:
        member = getattr(self._inner, name)
        if not callable(member):
            return member

        def guarded(*arguments: Any) -> Any:
            while True:
                try:
                    return member(*arguments)
                except MemoryError:
                    pass  # recover outside the handler, whose traceback holds on to device memory
                self._recover()

        return guarded


class RecoveringGram(Recovering):
    """`make_do` lowers the budgets, or raises if they cannot go lower."""

    def __init__(self, gram: LocalGram, make_do: Callable[[], None]) -> None:
        def recover() -> None:
            gram.close()
            make_do()

        super().__init__(gram, recover)

    def gradient(self, width: Width) -> Gradient:
        gradient = self.__getattr__("gradient")(width)

        def give_up() -> None:
            """An update may be half done, so the solver must rebuild the gradient."""
            gradient.close()
            self._recover()
            raise GradientLost

        return Recovering(gradient, give_up)
