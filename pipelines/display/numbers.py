"""Numbers as a journal prints them."""

from collections.abc import Sequence

import numpy as np

ABSENT, WITHHELD = "–", "[withheld]"


def fixed(value: float, decimals: int) -> str:
    """With so many decimals, commas between thousands, and a real minus sign."""
    if not np.isfinite(value):
        return ABSENT if np.isnan(value) else "∞" if value > 0 else "−∞"
    text = f"{value:z,.{decimals}f}" if abs(value) < 1e12 else f"{value:.2e}"
    return text.replace("-", "−")


def count(value: float, absent: str = ABSENT) -> str:
    """A count, or a sum of weights."""
    return (
        absent if np.isnan(value) else fixed(value, 0 if abs(value) >= 100 or value % 1 == 0 else 1)
    )


def decimals_for(size: float, digits: int = 2) -> int:
    """The decimals that show a number of this `size` to so many `digits`."""
    return int(np.clip(digits - 1 - np.floor(np.log10(size)), 0, 8)) if 0 < size < np.inf else 0


def interval(values: Sequence[float], decimals: int) -> str:
    """An estimate, and in brackets its limits if it has them: 1.44 (1.28–1.61)."""
    value, *ends = (fixed(each, decimals) for each in values)
    if ABSENT in (value, *ends) or not ends:
        return value
    return f"{value} ({(' to ' if ends[0].startswith('−') else '–').join(ends)})"


def ratio_decimals(values: Sequence[float]) -> int:
    """Two, or more if a small effect or a small ratio would be lost in them."""
    value = values[0]
    if not 0.01 <= value < 10:
        return decimals_for(value, 3 if value > 1 else 2)
    away = np.nanmax(np.abs(np.subtract(values, 1)))
    return max(2, decimals_for(value), min(decimals_for(2 * away), 6))


def ratio(values: Sequence[float]) -> str:
    """A ratio with its limits."""
    return interval(values, ratio_decimals(values))


def percent(values: Sequence[float]) -> str:
    """A share with its limits, as percentages without the sign."""
    shown = 100 * np.asarray(values, float)
    return interval(shown.tolist(), min(max(1, decimals_for(np.fmax.reduce(np.abs(shown)))), 4))


def p_value(p: float) -> str:
    """Two decimals, or three where it is small or near 0.05."""
    if p < 0.001 or p > 0.99:
        return "<0.001" if p < 0.5 else ">0.99"
    return fixed(p, 3 if p < 0.1 else 2)


def p_equals(p: float) -> str:
    """The same as a statement: p = 0.21, or p < 0.001."""
    text = p_value(p)
    return f"p {text[0]} {text[1:]}" if text[0] in "<>" else f"p = {text}"
