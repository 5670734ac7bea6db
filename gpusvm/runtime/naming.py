"""The names under which classes are pickled and shown."""

from __future__ import annotations

from typing import TypeVar

Class = TypeVar("Class", bound=type)


def public(kind: Class) -> Class:
    """Name a class as a member of the package, so that its pickles outlive any move of its module."""
    kind.__module__ = "gpusvm"
    return kind
