"""Seeded random streams for kernels. The generator is SplitMix64, whose whole state is one word: a field STREAM."""

import math

import numpy as np

from netquant.core.types import Array
from netquant.jit.kernels import kernel


@kernel
def uniform(stream: Array) -> float:
    """Return a uniform draw from [0, 1). The constants are those that define SplitMix64."""
    stream[0] += np.uint64(0x9E3779B97F4A7C15)
    z = stream[0]
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    z ^= z >> np.uint64(31)
    return float(z >> np.uint64(11)) * 2.0**-53


@kernel
def symmetric(stream: Array) -> float:
    """Return a uniform draw from [-1, 1)."""
    return 2.0 * uniform(stream) - 1.0


@kernel
def exponential(stream: Array) -> float:
    """Return an exponential draw with mean 1."""
    return -math.log(1.0 - uniform(stream))


@kernel
def normal(stream: Array) -> float:
    """Return a normal draw with mean 0 and variance 1, by the Box-Muller transform."""
    return math.sqrt(2.0 * exponential(stream)) * math.cos(2.0 * math.pi * uniform(stream))
