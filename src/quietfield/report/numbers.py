"""How numbers are written. Sentences, tables and figures share these, so that they agree."""

import math
from collections.abc import Iterable

import numpy as np

from quietfield.base.arrays import Array
from quietfield.base.errors import coordinates


def minus(text: str) -> str:
    """Text of numbers, with minus signs in place of hyphens."""
    return text.replace("-", "−")


def significant(value: float, digits: int = 3) -> str:
    """Rounded to that many significant digits, and without an exponent unless it is tiny."""
    if 0 < abs(value) < 1e-4:
        return minus(f"{value:.{digits}g}")
    return minus(np.format_float_positional(value + 0.0, digits, fractional=False, trim="-"))


def time_decimals(times: Array) -> int:
    """The decimals that a time in ms needs, so that neighbouring samples differ."""
    step = 1e3 * np.diff(times).min(initial=np.inf)
    return 0 if step > 0.999 else 1 if step > 0.0999 else 2


def milliseconds(time: float, times: Array) -> str:
    """One of the `times`, which are in seconds, in ms and without the unit."""
    return minus(f"{1e3 * time:z.{time_decimals(times)}f}")


def span(first_ms: float, last_ms: float) -> str:
    """Such as `70 to 110 ms`. A span of a few ms has a decimal."""
    decimals = int(0 < last_ms - first_ms < 3)
    return minus(f"{first_ms:z.{decimals}f} to {last_ms:z.{decimals}f} ms")


def point(millimetres: Iterable[float]) -> str:
    return minus(coordinates(millimetres))


def radius(millimetres: float) -> str:
    """Rounded up, so that the region does lie within the stated radius."""
    return str(math.ceil(millimetres - 1e-6)) if math.isfinite(millimetres) else "–"


def area(square_centimetres: float) -> str:
    return significant(square_centimetres, 2)


def probability(value: float) -> str:
    """A finite number of draws cannot show that something is certain, or impossible."""
    return "over 0.99" if value > 0.99 else "under 0.01" if value < 0.01 else f"{value:.2f}"


def p_value(value: float, draws: int | None) -> str:
    """With its sign, as in `= 0.03`. The smallest that `draws` random draws can give is a bound."""
    is_bound = bool(draws) and value * ((draws or 0) + 1) < 1.001
    return f"{'≤' if is_bound else '='} {value:.2g}"
