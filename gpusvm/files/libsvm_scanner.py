"""The compiled scanner for lines of the form `number … index:number index:number …`."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba.extending import intrinsic

from gpusvm.runtime.arrays import Array
from gpusvm.runtime.jit import compiled, subroutine
from gpusvm.runtime.simd import item, store

LARGEST_INDEX = 2**31 - 2
OK, BAD_LEADING, BAD_PAIR, BIG_INDEX = range(4)
_TAB, _LF, _CR, _END_MARK, _SPACE, _HASH, _PLUS, _MINUS, _DOT, _ZERO, _COLON, _E, _Q, _I, _D = b"\t\n\r\x1a #+-.0:eqid"
_LARGEST_POWER = 64


class Scanned(NamedTuple):
    """Room for the results. A number that the scanner leaves to Python is NaN, and listed in `deferred`."""

    leading: Array
    lines: Array  # each row's line, counted from 0
    ends: Array  # where each row's pairs end
    indices: Array
    values: Array
    deferred: Array  # lines of (start, stop, place): in `values`, or at −1 − place in `leading`


def _powers_of_ten() -> Array:
    """10^e as the sum of two floats."""
    table = []
    for exponent in range(-_LARGEST_POWER, _LARGEST_POWER + 1):
        top, bottom = 10 ** max(exponent, 0), 10 ** max(-exponent, 0)
        numerator, denominator = (top / bottom).as_integer_ratio()
        table.append((top / bottom, (top * denominator - numerator * bottom) / (bottom * denominator)))
    return np.array(table)


POWERS_OF_TEN = _powers_of_ten()


@intrinsic
def _fused(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c with a single rounding, on every processor."""
    return a(a, b, c), lambda context, builder, signature, args: builder.fma(*args)


@subroutine
def _times_power_of_ten(digits: int, exponent: int, powers: Array) -> float:
    """digits·10^exponent, correctly rounded, or NaN if it lies too near the middle of two floats to tell."""
    if digits < 2**53 and -22 <= exponent <= 22:  # both factors are exact, so one operation rounds once
        power = powers[_LARGEST_POWER + abs(exponent), 0]
        return digits / power if exponent < 0 else digits * power
    if abs(exponent) > _LARGEST_POWER:
        return np.nan
    high, power = np.float64(digits), powers[_LARGEST_POWER + exponent, 0]
    head = high * power
    tail = _fused(high, power, -head) + high * powers[_LARGEST_POWER + exponent, 1] + (digits - np.int64(high)) * power
    doubt = head * 2.0**-95
    return head + tail if head + (tail + doubt) == head + (tail - doubt) else np.nan


@subroutine
def _number(text: Array, at: int, powers: Array) -> tuple[float, int]:
    """The token that starts here, NaN unless it is a plain decimal of at most 18 digits, and its end."""
    negative = item(text, at) == _MINUS
    at += negative | (item(text, at) == _PLUS)
    digits = exponent = seen = after_dot = 0
    while True:
        digit = item(text, at) - _ZERO
        if 0 <= digit <= 9 and digits < 9 * 10**17:
            digits, exponent, seen = 10 * digits + digit, exponent - after_dot, 1
        elif item(text, at) == _DOT and not after_dot:
            after_dot = 1
        else:
            break
        at += 1
    if seen and (item(text, at) | 32) == _E:
        sign = -1 if item(text, at + 1) == _MINUS else 1
        at += 1 + ((item(text, at + 1) == _MINUS) | (item(text, at + 1) == _PLUS))
        power = seen = 0
        while 0 <= item(text, at) - _ZERO <= 9 and power < 1000:
            power, seen, at = 10 * power + item(text, at) - _ZERO, 1, at + 1
        exponent += sign * power
    while item(text, at) > _SPACE and item(text, at) != _HASH:
        seen, at = 0, at + 1
    value = _times_power_of_ten(digits, exponent, powers) if seen else np.nan
    return -value if negative else value, at


@subroutine
def _is_query_id(text: Array, at: int) -> bool:
    return (
        item(text, at) == _Q and item(text, at + 1) == _I and item(text, at + 2) == _D and item(text, at + 3) == _COLON
    )


@compiled
def scan(text: Array, n_leading: int, powers: Array, out: Scanned) -> tuple[int, int, int, int, int, int]:
    """Read text that ends with a line feed. Returns a status, where it stopped, and the counts of lines,
    rows, pairs and deferred numbers. It gives up, with more deferred numbers than `out` holds, if those run out.
    """
    at = line = rows = pairs = deferred = tokens = 0
    while at < len(text):
        byte = item(text, at)
        if byte in (_SPACE, _TAB, _END_MARK):
            at += 1
        elif byte == _HASH:
            while item(text, at) != _LF and item(text, at) != _CR:
                at += 1
        elif byte in (_LF, _CR):
            if 0 < tokens < n_leading:
                return BAD_LEADING, at, line, rows, pairs, deferred
            if tokens:
                out.lines[rows], out.ends[rows] = line, pairs
                rows += 1
            at += 1 + (byte == _CR and item(text, at + 1) == _LF)
            line, tokens = line + 1, 0
        elif tokens >= n_leading and _is_query_id(text, at):
            while item(text, at) > _SPACE:
                at += 1
        else:
            token, index = at, 0
            if tokens >= n_leading:
                while 0 <= item(text, at) - _ZERO <= 9 and index <= LARGEST_INDEX:
                    index, at = 10 * index + item(text, at) - _ZERO, at + 1
                if index > LARGEST_INDEX or at == token or item(text, at) != _COLON:
                    return (
                        BIG_INDEX if index > LARGEST_INDEX else BAD_PAIR,
                        token,
                        line,
                        rows,
                        pairs,
                        deferred,
                    )
                at += 1
            value, stop = _number(text, at, powers)
            if stop == at:
                return BAD_PAIR, token, line, rows, pairs, deferred
            place = pairs if tokens >= n_leading else -1 - (rows * n_leading + tokens)
            if place >= 0:
                store(out.indices, pairs, index)
                store(out.values, pairs, value)
                pairs += 1
            else:
                store(out.leading, -1 - place, value)
            if value != value:
                if deferred == len(out.deferred):
                    return OK, at, line, rows, pairs, deferred + 1
                out.deferred[deferred, 0], out.deferred[deferred, 1], out.deferred[deferred, 2] = (
                    at,
                    stop,
                    place,
                )
                deferred += 1
            at, tokens = stop, tokens + 1
    return OK, at, line, rows, pairs, deferred
