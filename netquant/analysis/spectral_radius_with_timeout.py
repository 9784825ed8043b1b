"""Mean-square stability of a loop whose input drops to zero after a run of lost packets.

It is a Markov jump system, whose mode is the number of inputs lost in a row. That number can reach millions before
the timeout, so the modes are summed in closed form, from one input that arrives to the next.
"""

from typing import NamedTuple

import numpy as np

from netquant.core.types import Array

_BISECTIONS = 34  # which give ten digits


class Interval(NamedTuple):
    """Maps of the second moments, from just before one input is due to just before the next, times their chances."""

    arrives: Array
    lost: Array
    last_lost: Array  # and the timeout ends in this interval, or has ended


def _radius(matrix: Array) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max()) if np.isfinite(matrix).all() else np.inf


def _cyclic(blocks: list[Array]) -> Array:
    """Return the map that applies each block to its own phase of the cycle, and moves on to the next phase."""
    size = len(blocks[0])
    whole = np.zeros((len(blocks), size, len(blocks), size))
    for phase, block in enumerate(blocks):
        whole[(phase + 1) % len(blocks), :, phase] = block
    return whole.reshape(len(blocks) * size, -1)


def _geometric_series(M: Array, count: int) -> tuple[Array, Array]:
    """Return I + M + ... + M^(count - 1), and M^count."""
    total, power = np.zeros_like(M), np.eye(len(M))
    for digit in f"{count:b}":
        total, power = total + power @ total, power @ power
        if digit == "1":
            total, power = total + power, power @ M
    return total, power


@np.errstate(all="ignore")
def growth_with_timeout(intervals: list[Interval], losses: int) -> float | None:
    """Return the factor by which the mean square grows in an interval, or None if it overflows.

    The timeout ends in the interval of the k-th loss in a row, where k = `losses` is at least 1. With S, L and Z for
    the three maps divided by z, the factor is below z if and only if the spectral radii of Z and of
    S·(I + L + ... + L^(k-2) + (I - Z)⁻¹·L^(k-1)) are below 1.
    """
    S, L, Z = (_cyclic(list(blocks)) for blocks in zip(*intervals, strict=True))
    if not all(np.isfinite(each).all() for each in (S, L, Z)):
        return None
    identity, without_input = np.eye(len(S)), _radius(Z)

    def is_below(z: float) -> bool:
        if z <= without_input * (1 + 1e-12):  # I - Z / z would be singular
            return False
        held, last = _geometric_series(L / z, losses - 1)
        return _radius(S / z @ (held + np.linalg.solve(identity - Z / z, last))) < 1

    low, high = 0.0, 1.0
    while not is_below(high):
        low, high = high, 2 * high
        if np.isinf(high):
            return None
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (low, middle) if is_below(middle) else (middle, high)
    return high
