"""Homogenization: the coordinates in which a plant is chains of integrators, once the feedback K0 is added.

In z = basis @ x every coordinate has a level. The inputs drive level 0, and a coordinate of level j + 1 is the integral
of one of level j. Then G0 = -diag(levels) solves the paper's A G0 + B Y0 = G0 A + A and G0 B = 0, and the dilation is
d(s) = exp(sG) with the diagonal G = I + mu G0.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from netquant.core.caching import cached
from netquant.core.types import Array
from netquant.synthesis.controllability import RANK_TOLERANCE, Staircase, natural_scale, staircase
from netquant.synthesis.linear_algebra import right_inverse, row_scaled_inverse, spectral_norm

# An entry below these shares of the terms that made it is rounding error, and is set to zero.
_BASIS_ROUNDING = 1e-14
_DYNAMICS_ROUNDING = 1e-13
_CANCELLATION_ROUNDING = 1e-12

FIT_TOLERANCE = 1e-9  # Coordinates fit a plant if they hold to nine digits, as those of a saved design do.


@dataclass(frozen=True)
class Chains:
    """A plant in the coordinates z, where z' = (A0 + matched + weak + rounding_error) z + B u."""

    basis: Array  # z = basis @ x
    inverse: Array  # x = inverse @ z
    levels: Array  # Each coordinate is this many integrators from level 0.
    A0: Array  # A + B K0 is the bare chains.
    matched: Array  # -B K0 is the part of the plant's dynamics that enters where the inputs do.
    weak: Array  # The chains pass over these couplings.
    rounding_error: Array
    B: Array
    K0: Array  # It acts on z.
    scale: Array  # This is the natural size of each entry of x, up to a common factor.
    is_exact: bool = True  # The chains follow every coupling and every input.

    @property
    def depth(self) -> int:
        """The length of the longest chain, which is the controllability index."""
        return int(self.levels.max()) + 1

    @property
    def homogeneous(self) -> bool:
        """Whether the plant is the bare chains, without any feedback."""
        return not (self.matched.any() or self.weak.any())

    def is_matched(self, D: Array) -> bool:
        """Return whether a disturbance D w, in the plant's coordinates, enters only where the inputs do."""
        enters = np.abs(self.basis @ D) > FIT_TOLERANCE * (np.abs(self.basis) @ np.abs(D))
        return not enters[self.levels > 0].any()

    def weights(self, mu: float = -1.0) -> Array:
        """Return the diagonal of the dilation's generator G in the coordinates z, for the degree mu."""
        return 1.0 - mu * self.levels

    def generator(self, mu: float = -1.0) -> Array:
        """Return the dilation's generator G in the plant's coordinates, for the degree mu."""
        return np.asarray(np.eye(len(self.levels)) - mu * (self.inverse * self.levels) @ self.basis)

    def vertices(self, radius: float = 1.0, floor: float = 0.0, with_matched: bool = True) -> Array:
        """Return a stack of matrices A_j whose convex hull holds V d(-ln V) A d(ln V) for V from `floor` to `radius`.

        The entry that feeds level i from level j has the factor V^(1 + j - i). A lower power is always further along
        its range than a higher one, so each vertex has the powers up to some value at `radius`, and the rest at
        `floor`. For a law that cancels the matched dynamics, `with_matched` is False.
        """
        terms = self.weak + self.matched if with_matched else self.weak
        powers = 1.0 + self.levels - self.levels[:, None]
        at_radius, at_floor = (terms * np.where(terms != 0, V, 1.0) ** powers for V in (radius, floor))
        thresholds = [-np.inf, *np.unique(powers[terms != 0])]
        return np.array([self.A0 + np.where(powers <= threshold, at_radius, at_floor) for threshold in thresholds])


@cached
def homogenize(A: Array, B: Array, basis: Array | None = None) -> Chains:
    """Return the plant x' = Ax + Bu as chains of integrators.

    With several inputs the basis is not unique, so a saved design brings its own, which is used if it fits the plant.
    States that no input reaches get chains too, from fictitious inputs, so that given gains can still run.
    """
    form, m = staircase(A, B), B.shape[1]
    if form.reached < len(A):
        fictitious_B = form.scale[:, None] * form.rotation[form.reached :].T
        chains = homogenize(A, np.hstack([B, fictitious_B]), basis)
        return replace(chains, B=chains.B[:, :m], K0=chains.K0[:m])
    if basis is not None:
        with suppress(np.linalg.LinAlgError):
            chains, is_misfit, inputs_fit = _in_basis(A, B, _levels(form), basis)
            if inputs_fit and not is_misfit.any():
                return chains
    return _in_basis(A, B, _levels(form), _chain_basis(form))[0]


def given_chains(A: Array, B: Array, levels: Array, basis: Array) -> tuple[Chains, bool]:
    """Return the plant along these chains, and whether B drives level 0 alone. What does not fit becomes `weak`."""
    chains, is_misfit, inputs_fit = _in_basis(A, B, levels.astype(int), basis)
    rest = chains.rounding_error
    return replace(chains, weak=rest * is_misfit, rounding_error=rest * ~is_misfit, is_exact=False), inputs_fit


def strong_chains(A: Array, B: Array, weak_share: float) -> Chains | None:
    """Return the chains that pass over weak couplings, or None if some state is reached through those alone."""
    form = staircase(A, B, weak_share)
    if form.reached < len(A):
        return None
    return given_chains(A, B, _levels(form), _chain_basis(form))[0]


def _levels(form: Staircase) -> Array:
    return np.repeat(np.arange(len(form.blocks)), form.blocks)


def _zero_below(M: Array, threshold: Array) -> Array:
    return np.where(np.abs(M) > threshold, M, 0.0)


def _chain_basis(form: Staircase) -> Array:
    """Return the rows of z = basis @ x, by rising level.

    They are built from the deepest level up. A level holds the derivative of each row of the level after it, and new
    rows, at which shorter chains end, for the rest of its block.
    """
    n, edges = len(form.A), np.cumsum([0, *form.blocks])
    rows = deeper_rows = np.zeros((0, n))
    for level in reversed(range(len(form.blocks))):
        start, stop = edges[level], edges[level + 1]
        rows = rows @ form.A
        rows[:, :start] = 0.0
        ends = np.zeros((stop - start - len(rows), n))
        if len(rows) == 0:
            ends[:, start:stop] = np.eye(stop - start)
        elif len(ends):
            taken = rows[:, start:stop] / np.linalg.norm(rows[:, start:stop], axis=1, keepdims=True)
            ends[:, start:stop] = np.linalg.svd(taken)[2][len(rows) :]
            ends = _ends_without_feedback(ends, deeper_rows, np.linalg.matrix_power(form.A, level + 1))
        rows = np.vstack([rows, ends])
        deeper_rows = np.vstack([rows, deeper_rows])
    basis = deeper_rows @ form.rotation
    return np.asarray(_zero_below(basis, _BASIS_ROUNDING * np.abs(basis).max(axis=1, keepdims=True)) / form.scale)


def _ends_without_feedback(ends: Array, deeper_rows: Array, A_power: Array) -> Array:
    """Return last rows for the chains that need no K0, if there are such, and otherwise `ends`.

    A chain may end in any mix of its own row with those of deeper levels. A chain of k states that ends in the row c
    needs no K0 if c A^k = 0.
    """
    mix = np.linalg.lstsq((deeper_rows @ A_power).T, -(ends @ A_power).T, rcond=RANK_TOLERANCE)[0].T
    mixed: Array = ends + mix @ deeper_rows
    if np.abs(mixed @ A_power).max() <= _CANCELLATION_ROUNDING * np.abs(ends @ A_power).max():
        return mixed
    return ends


def _in_basis(A: Array, B: Array, levels: Array, basis: Array) -> tuple[Chains, Array, bool]:
    """Return the plant in z = basis @ x, with all that is neither chains nor matched as its `rounding_error`.

    Also return a mask of the entries of that which are too large to be rounding, and whether B drives level 0 alone.
    """
    scale, is_driven = natural_scale(A, B), levels == 0
    scaled_inverse = row_scaled_inverse(basis * scale)
    scaled_inverse = _zero_below(scaled_inverse, _BASIS_ROUNDING * np.abs(scaled_inverse).max(axis=0))
    inverse = scale[:, None] * scaled_inverse
    Az, Bz = basis @ A @ inverse, basis @ B

    # Each entry is judged against a bound on the terms that were summed to make it.
    row_sizes = np.linalg.norm(basis * scale, axis=1)
    A_terms = np.outer(row_sizes, np.linalg.norm(scaled_inverse, axis=0)) * spectral_norm(A * scale / scale[:, None])
    B_terms = np.outer(row_sizes, np.linalg.norm(B / scale[:, None], axis=0))

    A0 = Az * (levels[:, None] == levels + 1)
    matched = _zero_below(Az, _DYNAMICS_ROUNDING * A_terms) * is_driven[:, None]
    rest = Az - A0 - matched
    K0 = -right_inverse(Bz[is_driven]) @ matched[is_driven]
    chains = Chains(basis, inverse, levels, A0, matched, 0 * rest, rest, Bz * is_driven[:, None], K0, scale)
    inputs_fit = bool((np.abs(Bz) <= FIT_TOLERANCE * B_terms)[~is_driven].all())
    return chains, ~(np.abs(rest) <= FIT_TOLERANCE * A_terms), inputs_fit
