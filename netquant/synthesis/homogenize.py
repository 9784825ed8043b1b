"""Homogenization: coordinates in which the plant is chains of integrators closed by -K0.

With z = basis @ x, a coordinate of level j + 1 is the integral of one of level j, and the inputs
drive level 0. Then G0 = -diag(levels) solves A G0 + B Y0 = G0 A + A and G0 B = 0.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from netquant.core.caching import cached
from netquant.core.types import Array
from netquant.synthesis.controllability import Staircase, natural_scale, staircase

_ROUNDING = 1e-12
_FIT = 1e-9


@dataclass(frozen=True)
class Chains:
    """A plant in the coordinates z. Its matrix there is chain + closure + weak + defect."""

    basis: Array
    inverse: Array
    levels: Array
    chain: Array  # A0 = A + B K0
    closure: Array  # -B K0
    weak: Array  # couplings that the chains pass over
    defect: Array  # rounding error
    B: Array
    K0: Array  # acts on z
    scale: Array  # the natural size of each of the plant's states, up to a common factor
    is_exact: bool = True  # the chains follow every coupling and every input

    @property
    def depth(self) -> int:
        """The controllability index."""
        return int(self.levels.max()) + 1

    @property
    def homogeneous(self) -> bool:
        return not (self.closure.any() or self.weak.any())

    def is_matched(self, D: Array) -> bool:
        """Whether a disturbance D in the plant's coordinates enters where the inputs do."""
        stray = np.abs(self.basis @ D) > _FIT * (np.abs(self.basis) @ np.abs(D))
        return not stray[self.levels > 0].any()

    def weights(self, mu: float = -1.0) -> Array:
        return np.asarray(1.0 - mu * self.levels)

    def generator(self, mu: float = -1.0) -> Array:
        """G_d in the plant's coordinates."""
        return np.asarray(np.eye(len(self.levels)) - mu * (self.inverse * self.levels) @ self.basis)

    def vertices(self, radius: float = 1.0, floor: float = 0.0, closed: bool = True) -> Array:
        """Matrices whose convex hull holds V d(-ln V) A d(ln V) for every V from `floor` to `radius`.

        Each entry goes with a power of V, and a lower power is further along its range than a higher one.
        Unless `closed`, the closure is left out, as when the law cancels it.
        """
        terms, powers = self.weak + self.closure * closed, 1.0 + self.levels - self.levels[:, None]
        far, near = (terms * np.where(terms != 0, end, 1.0) ** powers for end in (radius, floor))
        splits = [-np.inf, *np.unique(powers[terms != 0])]
        return np.array([self.chain + np.where(powers <= split, far, near) for split in splits])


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


def _in_basis(A: Array, B: Array, levels: Array, basis: Array) -> tuple[Chains, Array, bool]:
    """The plant in these coordinates; where its defect is more than rounding; and whether B drives level 0 alone."""
    scale = natural_scale(A, B)
    scaled = scaled_inverse(basis * scale)
    scaled = _without_rounding(scaled, np.abs(scaled).max(axis=0) / 100)
    inverse = scale[:, None] * scaled
    moved, driven, top = basis @ A @ inverse, basis @ B, (levels == 0)[:, None]
    rows = np.linalg.norm(basis * scale, axis=1)
    terms = np.outer(rows, np.linalg.norm(scaled, axis=0)) * np.linalg.norm(A * scale / scale[:, None], 2)
    chain = moved * (levels[:, None] == levels + 1)
    closure = _without_rounding(moved, terms / 10) * top
    defect, stray = moved - chain - closure, driven * ~top
    input_terms = np.outer(rows, np.linalg.norm(B / scale[:, None], axis=0))
    K0 = -right_inverse(driven[levels == 0]) @ closure[levels == 0]
    chains = Chains(basis, inverse, levels, chain, closure, 0 * defect, defect, driven * top, K0, scale)
    return chains, ~(np.abs(defect) <= _FIT * terms), bool((np.abs(stray) <= _FIT * input_terms).all())


def _levels(form: Staircase) -> Array:
    return np.repeat(np.arange(len(form.blocks)), form.blocks)


@cached
def homogenize(A: Array, B: Array, basis: Array | None = None) -> Chains:
    """With several inputs there is more than one basis, so a saved design brings its own. It is used if it fits.

    States that no input reaches get chains too, from inputs that are not there, so that given gains can run.
    """
    form = staircase(A, B)
    if form.reached < len(A):
        whole = homogenize(A, np.hstack([B, form.scale[:, None] * form.rotation[form.reached :].T]), basis)
        return replace(whole, B=whole.B[:, : B.shape[1]], K0=whole.K0[: B.shape[1]])
    if basis is not None:
        with suppress(np.linalg.LinAlgError):
            chains, misfits, driven = _in_basis(A, B, _levels(form), basis)
            if driven and not misfits.any():
                return chains
    return _in_basis(A, B, _levels(form), _chain_basis(form))[0]


def along(A: Array, B: Array, levels: Array, basis: Array) -> tuple[Chains, bool]:
    """These chains, with all that does not fit them as weak couplings; and whether B drives level 0 alone."""
    chains, misfits, driven = _in_basis(A, B, levels.astype(int), basis)
    return replace(chains, weak=chains.defect * misfits, defect=chains.defect * ~misfits, is_exact=False), driven


def strong_chains(A: Array, B: Array, weak_share: float) -> Chains | None:
    """Those that pass over the weak couplings. None if some state is reached through those alone."""
    form = staircase(A, B, weak_share)
    return along(A, B, _levels(form), _chain_basis(form))[0] if form.reached == len(A) else None


def right_inverse(matrix: Array) -> Array:
    """The least-norm right inverse of a matrix of full row rank."""
    rows = np.linalg.norm(matrix, axis=1)
    return np.asarray(np.linalg.pinv(matrix / rows[:, None]) / rows)
