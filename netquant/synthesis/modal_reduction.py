"""The modes that a design acts on. The others are stable, and are left to decay.

With the rows T = `modes`, Tx evolves on its own: T A = A_r T.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import matrix_balance, null_space, qr, schur

from netquant.core.caching import cached
from netquant.core.errors import DesignError
from netquant.core.types import Array
from netquant.synthesis.controllability import staircase

_FIT = 1e-9
_GAP = 1.05  # modes whose rates of decay are closer than this stay together


@dataclass(frozen=True)
class Split:
    modes: Array | None  # None is the whole plant
    A: Array
    B: Array
    embed: Array  # the x in which only these modes move
    left: Array  # the other modes' poles
    fits: bool  # Tx really evolves on its own
    left_gain: Array  # from a steady input to the x of the other modes

    def reduce(self, columns: Array) -> Array:
        return columns if self.modes is None else self.modes @ columns

    def lift(self, rows: Array) -> Array:
        """Rows on Tx, as rows on x."""
        return rows if self.modes is None else rows @ self.modes

    def restrict(self, rows: Array) -> Array:
        return rows if self.modes is None else rows @ self.embed

    @property
    def slowest_decay(self) -> float:
        """Of the modes that are left alone."""
        return float(-self.left.real.max(initial=-np.inf))


def _sylvester(F: Array, S: Array, G: Array) -> Array:
    """The X that comes nearest to F X - X S = G, also if F and S share poles."""
    system = np.kron(F, np.eye(len(S))) - np.kron(np.eye(len(F)), S.T)
    return np.asarray(np.linalg.lstsq(system, G.ravel(), rcond=1e-12)[0].reshape(G.shape))


def _balanced(A: Array) -> tuple[Array, Array]:
    balanced, (scale, _) = matrix_balance(A, permute=False, separate=True)
    return balanced, scale


@cached
def split(A: Array, B: Array, modes: Array | None) -> Split:
    n = len(A)
    if modes is None:
        return Split(None, A, B, np.eye(n), np.zeros(0), True, 0 * B)
    balanced, scale = _balanced(A)
    sizes = np.linalg.norm(modes * scale, axis=1)
    T = modes * scale / sizes[:, None]
    back, N = np.linalg.pinv(T), null_space(T)
    S, F = T @ balanced @ back, N.T @ balanced @ N
    fits = bool(np.linalg.norm(T @ balanced @ N) <= _FIT * np.linalg.norm(balanced))
    embed = scale[:, None] * (back + N @ _sylvester(F, S, -N.T @ balanced @ back)) / sizes
    left_gain = -scale[:, None] * N @ np.linalg.pinv(F) @ N.T @ ((B - embed @ modes @ B) / scale[:, None])
    reduced = sizes[:, None] * S / sizes
    reduced = np.where(np.abs(S) > 1e-14 * np.abs(T) @ np.abs(balanced) @ np.abs(back), reduced, 0.0)
    return Split(modes, reduced, modes @ B, embed, np.linalg.eigvals(F), fits, left_gain)


def _in_the_plants_own_states(A: Array, B: Array, modes: Array) -> Split:
    """So that each entry of Tx is the slow part of one state, and keeps its units."""
    embed = split(A, B, modes).embed
    axes = np.linalg.qr(embed / _balanced(A)[1][:, None])[0]
    chosen = np.sort(qr(axes.T, pivoting=True)[2][: len(modes)])
    return split(A, B, embed[chosen] @ modes)


def _slower_than(A: Array, decay: float) -> Array:
    """The rows for the modes that decay more slowly, from an ordered Schur form."""
    balanced, scale = _balanced(A)
    _, turn, faster = schur(balanced, sort=lambda real, _imaginary: real < -decay)
    return np.asarray(turn[:, faster:].T / scale)


def controllable_part(A: Array, B: Array) -> Split | None:
    """Of a stabilizable pair. None if no mode can be told apart from those that no input reaches."""
    form = staircase(A, B)
    if (r := form.reached) == len(A):
        return split(A, B, None)
    if r == 0:
        return None
    rest = form.A[r:, r:]
    modes = np.hstack([np.eye(r), _sylvester(form.A[:r, :r], rest, form.A[:r, r:])]) @ form.rotation / form.scale
    if not split(A, B, modes).fits:  # such a mode drives a reached one of the same pole, so that is left alone too
        modes = _slower_than(A, -np.linalg.eigvals(rest).real.max() / _GAP)
    return _in_the_plants_own_states(A, B, modes) if len(modes) else None


def slower_parts(A: Array, B: Array, part: Split) -> Iterator[Split]:
    """With more and more of its stable modes left alone, the fastest first."""
    decays = np.sort(-np.linalg.eigvals(part.A).real)[::-1]
    for faster, slower in itertools.pairwise(decays):
        if faster > max(_GAP * slower, _FIT * np.abs(part.A).max()):
            yield _in_the_plants_own_states(A, B, part.lift(_slower_than(part.A, (faster + max(slower, 0.0)) / 2)))


def widest_part(A: Array, B: Array, modes: Array | None) -> Split:
    """The given modes, or else all that the inputs reach."""
    part = controllable_part(A, B) if modes is None else split(A, B, modes)
    if part is None:
        raise DesignError(
            "plant.A, plant.B: every mode is stable, and is tied to one that no input reaches, so the homogeneous law "
            'has none to act on; use controller.kind = "linear"'
        )
    if staircase(part.A, part.B).reached < len(part.A):
        raise DesignError("controller.modes: the inputs do not reach them all; remove it")
    return part
