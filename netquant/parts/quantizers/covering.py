"""The best codebook that netquant has for the bits: optimised seeds, a lattice code, or the paper's grid.

The encoder searches the optimised seeds, for three and four states, exhaustively. They are made by
benchmarks/make_coverings.py and ship in coverings.npz, so that every machine uses the same ones.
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
from netquant.parts.quantizers.base import CODER, Codebook, bind
from netquant.parts.quantizers.direction import DirectionQuantizer
from netquant.parts.quantizers.lattice import Lattice, widest_shell
from netquant.parts.quantizers.spherical import Spherical

_MOST_STATES, _MOST_SEEDS = 4, 1024  # No shipped table is larger.

_TABLE = layout(count="i8", seeds=("f8", (_MOST_STATES, _MOST_SEEDS)))


class SeedTable(Codebook):
    """A codebook that lists its seeds, one to a row."""

    tag = "table"

    seeds: Matrix

    def count(self, n: int, size: int) -> int:
        return len(self.seeds)

    def attach(self, arena: Arena, target: Record, coder: Record) -> None:
        bind(arena, target, arena.record(_TABLE, count=len(self.seeds), seeds=self.seeds.T), _encode, _decode)


class Covering(DirectionQuantizer):
    """Near-optimal seeds on the sphere: fewer bits for the same error."""

    specs = (SeedTable, Lattice)

    @classmethod
    def codebook(cls, n: int, bits: int) -> Codebook | None:
        candidates = [Spherical.codebook(n, bits)]
        if n > 2:  # On a circle the paper's grid is already the best.
            candidates.append(_shipped_table(n, bits) or widest_shell(n, bits))
        return min(filter(None, candidates), key=lambda codebook: codebook.delta, default=None)


@functools.cache
def _shipped_table(n: int, bits: int) -> SeedTable | None:
    with np.load(Path(__file__).with_name("coverings.npz")) as tables:
        seeds = tables.get(f"{n}-{bits}")
    return None if seeds is None else SeedTable(seeds=seeds, delta=covering_radius(seeds))


def covering_radius(seeds: Array) -> float:
    """Return the exact delta of these seeds. The points farthest from them are the normals of their hull's facets."""
    from scipy.spatial import ConvexHull  # A node never needs it, and starts sooner without it.

    nearest_facet = -ConvexHull(seeds).equations[:, -1].max()
    return math.sqrt(2 - 2 * nearest_facet)


@method(_TABLE, CODER)
def _encode(table: Record, coder: Record, _sample: int) -> int:
    unit, seeds = coder.value, table.seeds
    a, b, c, d = unit[0], unit[1], unit[2], unit[3]  # The fourth is zero when n = 3.
    largest_cosine, nearest = -2.0, 0
    for j in range(table.count):
        cosine = a * seeds[0, j] + b * seeds[1, j] + c * seeds[2, j] + d * seeds[3, j]
        if cosine > largest_cosine:
            largest_cosine, nearest = cosine, j
    push_digit(coder.index, coder.size, table.count, nearest)
    return 1


@method(_TABLE, CODER)
def _decode(table: Record, coder: Record, _sample: int) -> int:
    seed = pop_digit(coder.index, coder.size, table.count)
    for i in range(coder.n):
        coder.value[i] = table.seeds[i, seed]
    return 1
