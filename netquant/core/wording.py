"""Numbers as they stand in sentences and tables."""

import math


def amount(value: float | None, unit: str = "", digits: int = 4) -> str:
    if value is None or math.isnan(value):
        return "-"
    whole = isinstance(value, int) or 10 ** min(digits, 3) - 0.5 <= abs(value) < 1e9
    return f"{value:{',.0f' if whole else f'.{digits}g'}} {unit}".strip()


def time_text(seconds: float) -> str:
    return amount(seconds, "s", 3) if seconds >= 1 or seconds == 0 else amount(1000 * seconds, "ms", 3)
