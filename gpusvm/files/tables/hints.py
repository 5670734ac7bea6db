"""What is known of a data file before it is read: the user's flags, and a model's own schema."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from gpusvm.runtime.forks import cached_property


def name_key(name: str) -> str:
    """Column names match whatever their case, spacing or Unicode form, and with or without a comment's mark.

    Models of earlier releases kept Weka's single quotes around a name.
    """
    name = re.sub(r"^'(.+)'$", r"\1", name.removeprefix("#") or name)
    return " ".join(unicodedata.normalize("NFC", name).replace("_", " ").split()).casefold()


@dataclass(frozen=True)
class Hints:
    """None leaves a matter to be told from the content."""

    header: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    row_names: bool | None = None
    skip_rows: int | None = None
    text: Sequence[str] = ()  # columns of categories, by name or number
    number: Sequence[str] = ()  # and of numbers
    names: Sequence[str] = ()  # that the header may hold
    needed: Sequence[str] = ()  # those of them that a model reads
    values: frozenset[str] | None = None  # a model's labels and categories; None in training

    @cached_property
    def name_keys(self) -> set[str]:
        """A name that is a number says little: data holds those too."""
        return {name_key(name) for name in self.names if not name.isdecimal()}
