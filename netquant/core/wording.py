"""Formats numbers for sentences and tables."""

import math

_LARGEST_WRITTEN_OUT = 1e9  # From here on, an exponent is easier to read than the digits.


def amount(value: float | None, unit: str = "", digits: int = 4) -> str:
    """Return a number with its unit, or "-" if there is none. Large numbers are whole, and have separators."""
    if value is None or math.isnan(value):
        return "-"
    if isinstance(value, int) or 10 ** min(digits, 3) - 0.5 <= abs(value) < _LARGEST_WRITTEN_OUT:
        return f"{value:,.0f} {unit}".strip()
    return f"{value:.{digits}g} {unit}".strip()


def time_text(seconds: float) -> str:
    """Return a time to three digits, in milliseconds if it is below a second."""
    return amount(seconds, "s", 3) if seconds >= 1 or seconds == 0 else amount(1000 * seconds, "ms", 3)
