"""Numbers with as many digits as their precision earns, at any magnitude."""

import math
from collections.abc import Sequence

_MOST_DECIMALS = 6
_LARGEST_FIXED = 1e9
_LARGEST_LOG = 200.0
_SMALLEST_P = 1e-4


def number(value: float | None, error: float | None = None) -> str:
    """The value down to the second digit of its `error`, or to three digits without one."""
    return "" if value is None else together([value], error)[0]


def together(values: Sequence[float], error: float | None) -> list[str]:
    """Values in one notation, such as an estimate and the ends of its interval."""
    largest = max(map(abs, values))
    if not largest and not error:
        return ["0"] * len(values)
    last = _magnitude(error) - 1 if error else _magnitude(largest) - 2
    is_tiny = -last > _MOST_DECIMALS and largest < 1e-3
    if is_tiny or largest >= _LARGEST_FIXED:
        return [_scientific(value, last) for value in values]
    return [f"{value:z,.{min(max(-last, 0), 15)}f}" for value in values]


def ratios(logs: Sequence[float], error: float | None) -> list[str]:
    """The exponentials. Those too far from 1 or too near it to write out stay as exp(...)."""
    if max(map(abs, logs)) > _LARGEST_LOG or (error and error < 10.0**-_MOST_DECIMALS):
        return [f"exp({text})" for text in together(logs, error)]
    # A ratio's relative error is the error of its logarithm.
    relative = min(error or 0.1, 0.1)
    return [_ratio(math.exp(log), relative) for log in logs]


def p_value(value: float | None) -> str:
    if value is None:
        return ""
    if value < _SMALLEST_P:
        return f"<{_SMALLEST_P}"
    if value >= 0.995:
        return ">0.99"
    text = f"{value:#.2g}"
    # Rounding must not carry a p-value up to the usual 0.05.
    return f"{math.floor(value * 1e4) / 1e4:.4f}" if text == "0.050" and value < 0.05 else text


def typeset(text: str) -> str:
    """Numbers with a true minus sign."""
    return text.replace("-", "\u2212")


def count(value: int | None) -> str:
    return "withheld" if value is None else f"{value:,}"


def some(value: int | None) -> str:
    """A count in a sentence."""
    return "some" if value is None else f"{value:,}"


def percent(share: float) -> str:
    return f"{100 * share:.10g}%"


def size(octets: float) -> str:
    for unit in ("B", "kB", "MB"):
        if octets < 999.5:
            return f"{octets:.3g} {unit}"
        octets /= 1000
    return f"{octets:,.1f} GB"


def _ratio(value: float, relative: float) -> str:
    if not 1e-4 <= value < 1e6:
        return _scientific(value, _magnitude(value * relative))
    usual = 2 if 0.1 <= value < 10 else 1 - _magnitude(value) + (value >= 10)
    return f"{value:,.{max(usual, -_magnitude(value * relative), 0)}f}"


def _scientific(value: float, last: int) -> str:
    if not value:
        return "0"
    mantissa, exponent = f"{value:.{min(max(_magnitude(value) - last, 1), 15)}e}".split("e")
    return f"{mantissa}e{int(exponent)}"


def _magnitude(value: float) -> int:
    """The power of ten of the first digit."""
    return int(f"{value:.1e}".split("e")[1])
