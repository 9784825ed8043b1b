"""A spherical code for any n: the directions of the lattice points in a thin shell.

The lattice is D_n*, the integer vectors that are all even or all odd, with covering radius r. The
point nearest to R * direction lies in the shell R - r ... R + r, within the angle asin(r / R) of
the direction. Its index is its rank in the shell: even vectors first, each kind in lexicographic
order. counts[parity, d, s] is the number of ways to choose d more coordinates, when the squares
of the others sum to s.
"""

import functools
import math

import numpy as np

from netquant.core.types import Array, Record
from netquant.jit.arena import Arena
from netquant.jit.kernels import kernel, method
from netquant.jit.records import ADDRESS, layout, pointer
from netquant.numerics.bit_packing import add, compare
from netquant.numerics.vectors import magnitude
from netquant.parts.quantizers.base import CODER, Codebook, Methods

_MAX_COUNTING_WORK = 2e7  # additions, to keep start-up under a second

_STATE = layout(radius="f8", counts=ADDRESS, outer="i8")


class Lattice(Codebook):
    tag = "lattice"

    radius: float
    shell: tuple[int, int]  # the least and the largest squared length

    def count(self, n: int, size: int) -> int:
        return _count_table(n, *self.shell, size)[1]

    def methods(self, arena: Arena, n: int, size: int) -> Methods:
        counts = arena.keep(_count_table(n, *self.shell, size)[0])
        state = arena.record(_STATE, radius=self.radius, counts=counts, outer=self.shell[1])
        return Methods(arena.handler(_encode, state), arena.handler(_decode, state))


def _covering_radius(n: int) -> float:
    return math.sqrt(2 * n - n % 2) / 2


def _largest_square(n: int) -> int:
    return int((_MAX_COUNTING_WORK / n) ** (2 / 3))


def _values(parity: int, largest_square: int) -> list[int]:
    reach = math.isqrt(largest_square)
    return [value for value in range(-reach, reach + 1) if value % 2 == parity]


@functools.cache
def _points_below(n: int) -> Array:
    """How many lattice points have a squared length below 0, 1, 2 ..., in floating point."""
    size = _largest_square(n) + 1
    total = np.zeros(size)
    for parity in (0, 1):
        ways = np.eye(1, size)[0]
        for _ in range(n):
            previous, ways = ways, np.zeros(size)
            for value in _values(parity, size - 1):
                ways[value**2 :] += previous[: size - value**2]
        total += ways
    return np.concatenate([[0.0], np.cumsum(total)])


@functools.cache
def widest_shell(n: int, bits: int) -> Lattice | None:
    """The widest shell that fits the bits. None if none does."""
    r, below = _covering_radius(n), _points_below(n)
    outer = np.arange(math.ceil(4 * r * r) + 1, _largest_square(n) + 1)
    # Squared lengths are whole numbers; the 0.01 keeps rounding from leaving the shell.
    radius = np.sqrt(outer + 0.99) - r
    inner = np.maximum(np.ceil((radius - r) ** 2 - 0.01), 1).astype(int)
    fitting = np.flatnonzero(np.log2(below[outer + 1] - below[inner]) < bits - 1e-9)
    if not fitting.size:
        return None
    best = fitting[-1]
    delta = 2 * math.sin(math.asin(r / radius[best]) / 2)
    return Lattice(radius=float(radius[best]), shell=(int(inner[best]), int(outer[best])), delta=delta)


@functools.lru_cache(maxsize=8)
def _count_table(n: int, inner: int, outer: int, size: int) -> tuple[Array, int]:
    """The table `counts`, as big-endian numbers of `size` bytes, and the number of seeds."""
    # Entries that no lattice point reaches may wrap around; they are never read.
    counts = np.zeros((2, n + 1, outer + 1), np.uint64 if size <= 8 else object)
    counts[:, 0, inner:] = 1
    for parity in (0, 1):
        for d in range(1, n + 1):
            for value in _values(parity, outer):
                counts[parity, d, : outer + 1 - value**2] += counts[parity, d - 1, value**2 :]
    planes = [((counts >> shift) & 255).astype(np.uint8) for shift in range(8 * size - 8, -1, -8)]
    return np.stack(planes, axis=-1), int(counts[0, n, 0]) + int(counts[1, n, 0])


@kernel
def _lowest_value(outer: int, parity: int, used: int) -> int:
    reach = int(math.sqrt(outer - used))
    return -reach + ((reach ^ parity) & 1)


@kernel
def _nearest(target: float, parity: int) -> int:
    return 2 * math.floor((target - parity) / 2.0 + 0.5) + parity


@kernel
def _count(state: Record, coder: Record, parity: int, d: int, s: int) -> Array:
    """counts[parity, d, s]"""
    entry = (parity * (coder.n + 1) + d) * (state.outer + 1) + s
    digits: Array = pointer(state.counts + entry * coder.size, np.uint8)
    return digits


@method(_STATE, CODER)
def _encode(state: Record, coder: Record, _argument: int) -> int:
    n = coder.n
    stretch = state.radius / magnitude(coder.value, n)
    # The distances to the nearest even and odd numbers sum to 1, so one sum picks the nearer kind.
    off_even = 0.0
    for i in range(n):
        target = stretch * coder.value[i]
        off_even += abs(target - 2.0 * math.floor(target / 2.0 + 0.5))
    parity = int(off_even > n / 2.0)
    add(coder.index, coder.size, _count(state, coder, 0, n, 0), parity)
    used = 0
    for i in range(n):
        chosen = _nearest(stretch * coder.value[i], parity)
        for value in range(_lowest_value(state.outer, parity, used), chosen, 2):
            add(coder.index, coder.size, _count(state, coder, parity, n - 1 - i, used + value * value), 1)
        used += chosen * chosen
    return 1


@kernel
def _skip(coder: Record, count: Array) -> bool:
    """Step over `count` seeds, unless the index is among them."""
    if compare(coder.index, coder.size, count) < 0:
        return False
    add(coder.index, coder.size, count, -1)
    return True


@method(_STATE, CODER)
def _decode(state: Record, coder: Record, _argument: int) -> int:
    n = coder.n
    parity = int(_skip(coder, _count(state, coder, 0, n, 0)))
    used = 0
    for i in range(n):
        value = _lowest_value(state.outer, parity, used)
        while _skip(coder, _count(state, coder, parity, n - 1 - i, used + value * value)):
            value += 2
        coder.value[i] = value
        used += value * value
    size = magnitude(coder.value, n)
    for i in range(n):
        coder.value[i] /= size
    return 1
