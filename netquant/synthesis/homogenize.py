"""Homogenization: coordinates in which the plant is chains of integrators closed by -K0.

With z = basis @ x, a coordinate of level j + 1 is the integral of one of level j, and the inputs
drive level 0. Then G0 = -diag(levels) solves A G0 + B Y0 = G0 A + A and G0 B = 0.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from netquant.core.caching import cached
from netquant.core.types import Array
from netquant.synthesis.staircase import Staircase, staircase

_ROUNDING = 1e-12
_FIT = 1e-9


@dataclass(frozen=True)
class Chains:
    """A plant in the coordinates z. Its matrix there is chain + closure + defect."""

    basis: Array
    inverse: Array
    levels: Array
    chain: Array  # A0 = A + B K0
    closure: Array  # -B K0
    defect: Array  # rounding error
    B: Array
    K0: Array  # acts on z
    scale: Array  # the natural size of each of the plant's states, up to a common factor

    @property
    def depth(self) -> int:
        """The controllability index."""
        return int(self.levels.max()) + 1

    @property
    def homogeneous(self) -> bool:
        return not self.closure.any()

    def weights(self, mu: float = -1.0) -> Array:
        return np.asarray(1.0 - mu * self.levels)

    def generator(self, mu: float = -1.0) -> Array:
        """G_d in the plant's coordinates."""
        return np.asarray(np.eye(len(self.levels)) - mu * (self.inverse * self.levels) @ self.basis)

    def vertices(self, radius: float = 1.0) -> Array:
        """Matrices whose convex hull holds V d(-ln V) A d(ln V) for every V <= radius."""
        scaled = self.closure * radius ** self.weights()
        present = [level for level in range(self.depth) if scaled[:, self.levels == level].any()]
        return np.array([self.chain + scaled * (self.levels <= level) for level in [-1, *present]])


def _without_rounding(product: Array, bound: Array) -> Array:
    """Zero the entries of a product that are only the rounding error of their terms."""
    return np.where(np.abs(product) > _ROUNDING * bound, product, 0.0)


def _prefer_open_chain(head: Array, deeper: Array, power: Array) -> Array:
    """With several inputs a chain's last state is not unique. Take one that needs no K0, if any."""
    if not len(deeper):
        return head
    mix = np.linalg.lstsq((deeper @ power).T, -(head @ power).T, rcond=1e-10)[0].T
    candidate = head + mix @ deeper
    exact = np.abs(candidate @ power).max() <= _ROUNDING * np.abs(head @ power).max()
    return np.asarray(candidate if exact else head)


def _chain_basis(form: Staircase) -> Array:
    n, edges = len(form.A), np.cumsum([0, *form.blocks])
    rows, deeper = np.zeros((0, n)), np.zeros((0, n))
    for level in reversed(range(len(form.blocks))):
        start, stop = edges[level], edges[level + 1]
        rows = rows @ form.A
        rows[:, :start] = 0.0
        heads = np.zeros((stop - start - len(rows), n))
        if len(heads):
            known = rows[:, start:stop] / np.linalg.norm(rows[:, start:stop], axis=1, keepdims=True)
            heads[:, start:stop] = np.linalg.svd(known)[2][len(rows) :] if len(rows) else np.eye(stop - start)
            heads = _prefer_open_chain(heads, deeper, np.linalg.matrix_power(form.A, level + 1))
        rows = np.vstack([rows, heads])
        deeper = np.vstack([rows, deeper])
    basis = deeper @ form.rotation
    return np.asarray(_without_rounding(basis, np.abs(basis).max(axis=1, keepdims=True) / 100) / form.scale)


def scaled_inverse(matrix: Array) -> Array:
    """An inverse that does not suffer from rows of very different size."""
    rows = 2.0 ** np.round(np.log2(np.abs(matrix).max(axis=1)))
    return np.asarray(np.linalg.inv(matrix / rows[:, None]) / rows)


def _in_basis(A: Array, B: Array, form: Staircase, basis: Array) -> tuple[Chains, bool]:
    """The plant in these coordinates, and whether it has the form of chains there, up to rounding."""
    levels = np.repeat(np.arange(len(form.blocks)), form.blocks)
    scaled = scaled_inverse(basis * form.scale)
    scaled = _without_rounding(scaled, np.abs(scaled).max(axis=0) / 100)
    inverse = form.scale[:, None] * scaled
    moved, driven, top = basis @ A @ inverse, basis @ B, (levels == 0)[:, None]
    rows = np.linalg.norm(basis * form.scale, axis=1)
    terms = np.outer(rows, np.linalg.norm(scaled, axis=0)) * np.linalg.norm(form.A, 2)
    chain = moved * (levels[:, None] == levels + 1)
    closure = _without_rounding(moved, terms / 10) * top
    defect, stray = moved - chain - closure, driven * ~top
    input_terms = np.outer(rows, np.linalg.norm(B / form.scale[:, None], axis=0))
    fits = (np.abs(defect) <= _FIT * terms).all() and (np.abs(stray) <= _FIT * input_terms).all()
    K0 = -right_inverse(driven[levels == 0]) @ closure[levels == 0]
    return Chains(basis, inverse, levels, chain, closure, defect, driven * top, K0, form.scale), bool(fits)


@cached
def homogenize(A: Array, B: Array, basis: Array | None = None) -> Chains:
    """With several inputs there is more than one basis, so a saved design brings its own. It is used if it fits."""
    form = staircase(A, B)
    if basis is not None:
        with suppress(np.linalg.LinAlgError):
            chains, fits = _in_basis(A, B, form, basis)
            if fits:
                return chains
    return _in_basis(A, B, form, _chain_basis(form))[0]


def right_inverse(matrix: Array) -> Array:
    """The least-norm right inverse of a matrix of full row rank."""
    rows = np.linalg.norm(matrix, axis=1)
    return np.asarray(np.linalg.pinv(matrix / rows[:, None]) / rows)
