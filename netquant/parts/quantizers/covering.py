"""The best codebook that we have for the bits: optimised seeds, a lattice code, or the paper's grid.

The optimised seeds, for three and four states, are searched exhaustively. They ship in coverings.npz, made
by benchmarks/make_coverings.py, so that every machine uses the same ones.
"""

import functools
import math
from pathlib import Path

import numpy as np

from netquant.core.specs import Matrix
from netquant.core.types import Array, Record
from netquant.jit.arena import Arena
from netquant.jit.kernels import method
from netquant.jit.records import layout
from netquant.numerics.bit_packing import pop_digit, push_digit
from netquant.parts.quantizers.base import CODER, Codebook, Methods
from netquant.parts.quantizers.direction import DirectionQuantizer
from netquant.parts.quantizers.lattice import Lattice, widest_shell
from netquant.parts.quantizers.spherical import Spherical

_MOST_STATES, _MOST_SEEDS = 4, 1024

_STATE = layout(count="i8", seeds=("f8", (_MOST_STATES, _MOST_SEEDS)))


class SeedTable(Codebook):
    tag = "table"

    seeds: Matrix

    def count(self, n: int, size: int) -> int:
        return len(self.seeds)

    def methods(self, arena: Arena, n: int, size: int) -> Methods:
        state = arena.record(_STATE, count=len(self.seeds), seeds=self.seeds.T)
        return Methods(arena.handler(_encode, state), arena.handler(_decode, state))


class Covering(DirectionQuantizer):
    """Near-optimal seeds on the sphere: fewer bits for the same error."""

    specs = (SeedTable, Lattice)

    @classmethod
    def codebook(cls, n: int, bits: int) -> Codebook | None:
        candidates = [Spherical.codebook(n, bits)]
        if n > 2:  # on a circle the paper's grid is already the best
            candidates.append(_shipped_table(n, bits) or widest_shell(n, bits))
        return min(filter(None, candidates), key=lambda book: book.delta, default=None)


@functools.cache
def _shipped_table(n: int, bits: int) -> SeedTable | None:
    with np.load(Path(__file__).with_name("coverings.npz")) as tables:
        seeds = tables.get(f"{n}-{bits}")
    return None if seeds is None else SeedTable(seeds=seeds, delta=covering_radius(seeds))


def covering_radius(seeds: Array) -> float:
    """The exact delta: the farthest points are the normals of the facets of the seeds' hull."""
    from scipy.spatial import ConvexHull  # not needed in a node

    nearest_facet = -ConvexHull(seeds).equations[:, -1].max()
    return math.sqrt(2 - 2 * nearest_facet)


@method(_STATE, CODER)
def _encode(state: Record, coder: Record, _argument: int) -> int:
    unit, seeds = coder.value, state.seeds
    a, b, c, d = unit[0], unit[1], unit[2], unit[3]  # the fourth is zero when n = 3
    best, nearest = -2.0, 0
    for j in range(state.count):
        cosine = a * seeds[0, j] + b * seeds[1, j] + c * seeds[2, j] + d * seeds[3, j]
        if cosine > best:
            best, nearest = cosine, j
    push_digit(coder.index, coder.size, state.count, nearest)
    return 1


@method(_STATE, CODER)
def _decode(state: Record, coder: Record, _argument: int) -> int:
    seed = pop_digit(coder.index, coder.size, state.count)
    for i in range(coder.n):
        coder.value[i] = state.seeds[i, seed]
    return 1
