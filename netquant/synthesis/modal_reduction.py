"""The reduction of a plant to the modes that a design acts on. The other modes are stable, and are left to decay.

The rows T = `modes` satisfy T A = A_r T, so the reduced state Tx evolves by itself: (Tx)' = A_r Tx + T B u.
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
from netquant.synthesis.homogenize import FIT_TOLERANCE

_DECAY_GAP = 1.05  # Modes whose rates of decay are within this factor stay together: parting them is ill-conditioned.
_SHARED_POLE = 1e-12  # Poles this close, for the size of their matrices, count as one in a Sylvester equation.
_ROUNDING = 1e-14  # An entry of A_r below this share of the terms that made it is rounding error.


@dataclass(frozen=True)
class ModalPart:
    """A plant of n states, split into the r modes that a design acts on and the others."""

    modes: Array | None  # T is r by n. None stands for the whole plant.
    A: Array  # A_r
    B: Array  # T B
    embed: Array  # This n by r matrix takes Tx to the x in which only these modes move.
    other_poles: Array
    fits: bool  # Tx really evolves by itself.
    other_dc_gain: Array  # This n by m matrix takes a steady input to the other modes' share of x.

    def reduce(self, columns: Array) -> Array:
        """Return T @ columns: vectors in the space of x, as vectors in that of Tx."""
        return columns if self.modes is None else self.modes @ columns

    def lift(self, rows: Array) -> Array:
        """Return rows @ T: rows that act on Tx, as rows that act on x."""
        return rows if self.modes is None else rows @ self.modes

    def restrict(self, rows: Array) -> Array:
        """Return rows that act on x as rows that act on Tx, for the other modes at rest."""
        return rows if self.modes is None else rows @ self.embed

    @property
    def slowest_decay(self) -> float:
        """The least rate of decay, in 1/s, among the other modes. It is infinite if there are none."""
        return float(-self.other_poles.real.max(initial=-np.inf))


@cached
def split(A: Array, B: Array, modes: Array | None) -> ModalPart:
    """Return the plant x' = Ax + Bu, split into the modes with the rows T = `modes` and the others."""
    if modes is None:
        return ModalPart(None, A, B, np.eye(len(A)), np.zeros(0), True, 0 * B)
    balanced, scale = _balance(A)
    row_sizes = np.linalg.norm(modes * scale, axis=1)
    T = modes * scale / row_sizes[:, None]
    T_inverse, N = np.linalg.pinv(T), null_space(T)
    A_r, A_other = T @ balanced @ T_inverse, N.T @ balanced @ N
    fits = bool(np.linalg.norm(T @ balanced @ N) <= FIT_TOLERANCE * np.linalg.norm(balanced))
    embed = scale[:, None] * (T_inverse + N @ _solve_sylvester(A_other, A_r, -N.T @ balanced @ T_inverse)) / row_sizes
    dc_gain = -scale[:, None] * N @ np.linalg.pinv(A_other) @ N.T @ ((B - embed @ modes @ B) / scale[:, None])
    is_significant = np.abs(A_r) > _ROUNDING * np.abs(T) @ np.abs(balanced) @ np.abs(T_inverse)
    A_r = np.where(is_significant, row_sizes[:, None] * A_r / row_sizes, 0.0)
    return ModalPart(modes, A_r, modes @ B, embed, np.linalg.eigvals(A_other), fits, dc_gain)


def widest_part(A: Array, B: Array, modes: Array | None) -> ModalPart:
    """Return the given modes, or else all that the inputs reach. Raise DesignError unless they are controllable."""
    part = _controllable_part(A, B) if modes is None else split(A, B, modes)
    if part is None:
        raise DesignError(
            "plant.A, plant.B: every mode is stable, and is tied to one that no input reaches, so the homogeneous law "
            'has none to act on; use controller.kind = "linear"'
        )
    if staircase(part.A, part.B).reached < len(part.A):
        raise DesignError("controller.modes: the inputs do not reach them all; remove it")
    return part


def slower_parts(A: Array, B: Array, part: ModalPart) -> Iterator[ModalPart]:
    """Yield ever smaller parts of `part`, by leaving out more and more of its stable modes, the fastest first."""
    decays = np.sort(-np.linalg.eigvals(part.A).real)[::-1]
    for faster, slower in itertools.pairwise(decays):
        if faster > max(_DECAY_GAP * slower, FIT_TOLERANCE * np.abs(part.A).max()):
            modes = _modes_slower_than(part.A, (faster + max(slower, 0.0)) / 2)
            yield _split_in_plant_units(A, B, part.lift(modes))


def _controllable_part(A: Array, B: Array) -> ModalPart | None:
    """Return the controllable modes of a stabilizable pair, or None if none can be parted from the uncontrollable."""
    form = staircase(A, B)
    r = form.reached
    if r == len(A):
        return split(A, B, None)
    if r == 0:
        return None
    coupling = _solve_sylvester(form.A[:r, :r], form.uncontrollable_A, form.A[:r, r:])
    modes = np.hstack([np.eye(r), coupling]) @ form.rotation / form.scale
    if not split(A, B, modes).fits:
        # An uncontrollable mode drives a controllable one with the same pole, so that must be left alone too.
        modes = _modes_slower_than(A, -np.linalg.eigvals(form.uncontrollable_A).real.max() / _DECAY_GAP)
    return _split_in_plant_units(A, B, modes) if len(modes) else None


def _split_in_plant_units(A: Array, B: Array, modes: Array) -> ModalPart:
    """Return the split with T recombined, so that each entry of Tx is the slow part of one state, in its units."""
    embed = split(A, B, modes).embed
    axes = np.linalg.qr(embed / _balance(A)[1][:, None])[0]
    states = np.sort(qr(axes.T, pivoting=True)[2][: len(modes)])
    return split(A, B, embed[states] @ modes)


def _modes_slower_than(A: Array, decay: float) -> Array:
    """Return the rows T for the modes with Re λ >= -decay, from an ordered Schur form."""
    balanced, scale = _balance(A)
    _, Z, faster_count = schur(balanced, sort=lambda real, _imaginary: real < -decay)
    return np.asarray(Z[:, faster_count:].T / scale)


def _solve_sylvester(F: Array, S: Array, G: Array) -> Array:
    """Return the least-squares solution X of F X - X S = G. Unlike SciPy's solver, it allows F and S to share poles."""
    system = np.kron(F, np.eye(len(S))) - np.kron(np.eye(len(F)), S.T)
    return np.linalg.lstsq(system, G.ravel(), rcond=_SHARED_POLE)[0].reshape(G.shape)


def _balance(A: Array) -> tuple[Array, Array]:
    """Return A in the coordinates x / scale, in which its rows and columns have like norms, and that scale."""
    balanced, (scale, _) = matrix_balance(A, permute=False, separate=True)
    return balanced, scale
