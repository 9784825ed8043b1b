"""Rounding for numbers that netquant chooses, so that they are short to print and read back the same."""

from typing import Any

import numpy as np


def round_significant(value: Any, digits: int = 3) -> Any:
    """Return a number, or each entry of an array, rounded to so many significant digits."""
    if np.ndim(value):
        return np.vectorize(round_significant, otypes=[float])(value, digits)
    return float(f"{value:.{digits}g}")
