"""Controllability by the orthogonal staircase, which unlike Kalman's rank test takes no powers of A."""

from dataclasses import dataclass

import numpy as np

from netquant.core.errors import DesignError
from netquant.core.types import NS, Array
from netquant.parts.plants.state_space import Model

_RANK_TOLERANCE = 1e-10
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Staircase:
    """In the coordinates (rotation @ (x / scale)), each block of states drives the next."""

    scale: Array
    rotation: Array
    A: Array
    blocks: list[int]

    @property
    def reached(self) -> int:
        """No input reaches the states past this many."""
        return sum(self.blocks)


def natural_scale(A: Array, B: Array) -> Array:
    """How far the inputs reach into each state. Dividing by it undoes the user's choice of units."""
    rate = 2 * np.abs(np.linalg.eigvals(np.abs(A))).max() or 1.0
    total = reach = np.abs(B).sum(axis=1)
    for _ in range(len(A) - 1):
        reach = np.abs(A) @ reach / rate
        total = total + reach
    # Powers of two, so that scaling adds no rounding error.
    return np.asarray(2.0 ** np.round(np.log2(np.where(total > 0, np.clip(total, 1e-140, 1e140), 1.0))))


def describe_modes(modes: Array, model: Model) -> str:
    """In the terms in which the model was written: in 1/s, or for a discrete one as factors."""
    size, texts = float(np.abs(model.A).max()), []
    if model.step_ns:
        modes, size = 1 + modes * model.step_ns / NS, 1.0
    for mode in sorted(modes[np.imag(modes) >= 0], key=lambda mode: -mode.real):
        real = mode.real if abs(mode.real) > _ROUNDING * size else 0.0
        texts.append(f"{real:.4g} +/- {mode.imag:.4g}j" if abs(mode.imag) > 1e-6 * abs(real) else f"{real:.4g}")
    return ", ".join(texts)


def staircase(A: Array, B: Array, weak_share: float = 0.0) -> Staircase:
    """A coupling below `weak_share` of the strongest into its block is passed over, and is left out of the form."""
    n, scale = len(A), natural_scale(A, B)
    form, drive = A * scale / scale[:, None], B / scale[:, None]
    drive = drive / np.maximum(np.linalg.norm(drive, axis=0), 1e-300)
    rotation, done, threshold = np.eye(n), 0, _RANK_TOLERANCE
    blocks: list[int] = []
    while done < n:
        turn, strengths, _ = np.linalg.svd(drive)
        rank = int(np.sum(strengths > max(threshold, weak_share * strengths[0] * bool(blocks))))
        if rank == 0:
            break
        form[done:] = turn.T @ form[done:]
        form[:, done:] = form[:, done:] @ turn
        rotation[done:] = turn.T @ rotation[done:]
        if weak_share:
            form[done + rank :, :done] = 0.0
        blocks.append(rank)
        drive, done = form[done + rank :, done : done + rank], done + rank
        threshold = _RANK_TOLERANCE * np.linalg.norm(form, 2)
    return Staircase(scale, rotation, form, blocks)


def _lasting_modes(model: Model, A: Array, B: Array) -> str:
    """Those of A that B does not reach, and that do not decay."""
    form = staircase(A, B)
    rest = form.A[form.reached :, form.reached :]
    lasting = model.poles(rest).real > -_ROUNDING * np.abs(form.A).max() - 1e-300
    return describe_modes(np.linalg.eigvals(rest)[lasting], model)


def require_stabilizable(model: Model) -> None:
    if modes := _lasting_modes(model, model.A, model.B):
        raise DesignError(
            f"plant.A, plant.B: the pair is uncontrollable: no input reaches the modes at {modes}, which do not decay; "
            "add an input that does, or remove those states"
        )


def require_detectable(model: Model, C: Array) -> None:
    if modes := _lasting_modes(model, model.A.T, C.T):
        raise DesignError(
            f"plant.C: the pair is undetectable: y does not show the modes at {modes}, which do not decay; "
            "add an output that does, or remove those states"
        )
