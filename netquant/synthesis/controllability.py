"""Controllability and detectability by the orthogonal staircase, which unlike Kalman's test takes no powers of A."""

from dataclasses import dataclass

import numpy as np

from netquant.core.errors import DesignError
from netquant.core.types import NS, Array
from netquant.parts.plants.state_space import LinearModel
from netquant.synthesis.linear_algebra import TINY, max_abs_eigenvalue, spectral_norm

RANK_TOLERANCE = 1e-10  # A singular value below this share of its matrix's norm counts as zero.
_REAL_PART_ERROR = 1e-12  # A real part below this share of A's largest entry may be rounding alone.
_IMAGINARY_PART_ERROR = 1e-6  # Rounding splits a double real mode into a pair with up to this share of imaginary part.
_MAX_SCALE = 1e140  # The ratio of any two scales then stays finite.


@dataclass(frozen=True)
class Staircase:
    """The staircase form of (A, B), in the coordinates rotation @ (x / scale).

    The inputs drive the first block of states, and each block drives the next.
    """

    scale: Array
    rotation: Array
    A: Array
    blocks: list[int]  # Each is a number of states.

    @property
    def reached(self) -> int:
        """The number of controllable states, which come first."""
        return sum(self.blocks)

    @property
    def uncontrollable_A(self) -> Array:
        """The dynamics of the states that no input reaches."""
        return self.A[self.reached :, self.reached :]


def natural_scale(A: Array, B: Array) -> Array:
    """Return how strongly the inputs reach each state. Dividing x by it undoes the user's choice of units.

    It is the sum of (|A| / r)^k |B| 1 over k < n, where r is twice the spectral radius of |A|.
    """
    rate = 2 * max_abs_eigenvalue(np.abs(A)) or 1.0
    total = term = np.abs(B).sum(axis=1)
    for _ in range(len(A) - 1):
        term = np.abs(A) @ term / rate
        total = total + term
    scale = np.where(total > 0, np.clip(total, 1 / _MAX_SCALE, _MAX_SCALE), 1.0)
    return np.asarray(2.0 ** np.round(np.log2(scale)))  # Powers of two add no rounding error.


def staircase(A: Array, B: Array, weak_share: float = 0.0) -> Staircase:
    """Return the staircase form of (A, B), without the couplings below `weak_share` of the strongest into a block."""
    scale = natural_scale(A, B)
    form, coupling = A * scale / scale[:, None], B / scale[:, None]
    coupling = coupling / np.maximum(np.linalg.norm(coupling, axis=0), TINY)
    rotation, done = np.eye(len(A)), 0
    blocks: list[int] = []
    while done < len(A):
        U, strengths, _ = np.linalg.svd(coupling)
        threshold = RANK_TOLERANCE
        if blocks:
            threshold = max(RANK_TOLERANCE * spectral_norm(form), weak_share * strengths[0])
        rank = int(np.sum(strengths > threshold))
        if rank == 0:
            break
        form[done:] = U.T @ form[done:]
        form[:, done:] = form[:, done:] @ U
        rotation[done:] = U.T @ rotation[done:]
        if weak_share:
            form[done + rank :, :done] = 0.0
        blocks.append(rank)
        coupling = form[done + rank :, done : done + rank]
        done += rank
    return Staircase(scale, rotation, form, blocks)


def describe_modes(modes: Array, model: LinearModel) -> str:
    """Return the modes as text, in the model's own terms: in 1/s, or as factors per step if it is discrete."""
    size = np.abs(model.A).max()
    if model.step_ns:
        modes, size = 1 + modes * model.step_ns / NS, 1.0
    texts = []
    for mode in sorted(modes[modes.imag >= 0], key=lambda mode: -mode.real):
        real = mode.real if abs(mode.real) > _REAL_PART_ERROR * size else 0.0
        is_complex = mode.imag > _IMAGINARY_PART_ERROR * abs(real)
        texts.append(f"{real:.4g} +/- {mode.imag:.4g}j" if is_complex else f"{real:.4g}")
    return ", ".join(texts)


def _unstabilizable_modes(model: LinearModel, A: Array, B: Array) -> str:
    """Return, as text, the modes of A that B does not reach and that do not decay. It is empty if there are none."""
    form = staircase(A, B)
    is_lasting = model.poles(form.uncontrollable_A).real > -_REAL_PART_ERROR * np.abs(form.A).max() - TINY
    return describe_modes(np.linalg.eigvals(form.uncontrollable_A)[is_lasting], model)


def require_stabilizable(model: LinearModel) -> None:
    """Raise DesignError, naming the modes, unless every mode that no input reaches decays."""
    if modes := _unstabilizable_modes(model, model.A, model.B):
        raise DesignError(
            f"plant.A, plant.B: the pair is uncontrollable: no input reaches the modes at {modes}, which do not decay; "
            "add an input that does, or remove those states"
        )


def require_detectable(model: LinearModel, C: Array) -> None:
    """Raise DesignError, naming the modes, unless every mode that y = Cx does not show decays."""
    if modes := _unstabilizable_modes(model, model.A.T, C.T):
        raise DesignError(
            f"plant.C: the pair is undetectable: y does not show the modes at {modes}, which do not decay; "
            "add an output that does, or remove those states"
        )
