"""x' = `derivative(time, x, u)` of a user's class, plus the disturbance, integrated by SciPy between events."""

from collections.abc import Callable
from typing import ClassVar

import numpy as np

from netquant.core.specs import Matrix, PluginSpec
from netquant.core.types import NS, Array, Record, length
from netquant.jit.arena import Arena
from netquant.jit.records import Handler
from netquant.parts.plants.base import Plant

_SMOOTH, _STIFF = 0.05, 30.0  # the fastest pole times the period
_MOST_STEPS = 100_000  # between two events
_ESCAPED = 1e3  # times the size of x0: where the integrator gives up beyond this, the state has diverged


def integrator_for(poles: Array, period_ns: int) -> str:
    reach = np.abs(poles).max() * period_ns / NS
    return "RK45" if reach < _SMOOTH else "DOP853" if reach < _STIFF else "Radau"


def returned_rates(value: object, size: int) -> Array:
    rates = np.asarray(value, dtype=float).ravel()
    if rates.size != size:
        raise ValueError(f"derivative() must return {size} numbers, one for each state, but returned {value!r}")
    return rates


class NonlinearPlant(Plant):
    tag: ClassVar[str] = "nonlinear"

    plugin: PluginSpec
    integrator: str
    accuracy: float  # of each step, against each state's size plus its `floor`
    floor: Matrix
    forcing: Matrix | None  # takes w to its share of [x', w']

    def _rates(self, arena: Arena, u: Array) -> Callable[[float, Array], Array]:
        n, derivative = self.states, arena.create(self.plugin, None).derivative
        forcing = self.forcing

        def rates(time: float, joint: Array) -> Array:
            own = returned_rates(derivative(time, joint[:n].copy(), u.copy()), n)
            if forcing is None:
                return own.copy()
            forced: Array = forcing @ joint[n:]
            forced[:n] += own
            return forced

        return rates

    def build(self, arena: Arena, port: Record) -> Handler:
        import scipy.integrate

        n, channels = self.states, 0 if self.forcing is None else self.forcing.shape[1]
        x, rates = port["x"][:n], self._rates(arena, port["u"][: self.inputs])
        solver_kind, signal = getattr(scipy.integrate, self.integrator), np.zeros(channels)
        errors = {"rtol": self.accuracy, "atol": self.accuracy * np.append(self.floor, np.ones(channels))}
        escaped = _ESCAPED * max(length(x), 1.0)

        def flow(until_ns: int) -> int:
            now_ns = int(port["now"])
            if now_ns % self.plugin.period_ns == 0:
                signal[:] = port["signal"][:channels]
            if not np.isfinite(x).all():
                return 0
            start, end = now_ns / NS, until_ns / NS
            with np.errstate(all="ignore"):
                solver = solver_kind(rates, start, np.append(x, signal), end, first_step=end - start, **errors)
                for _ in range(_MOST_STEPS):
                    if solver.status != "running":
                        break
                    solver.step()
            if solver.status == "finished" and np.isfinite(solver.y).all():
                x[:], signal[:] = solver.y[:n], solver.y[n:]
            elif length(solver.y[:n]) > escaped:
                x[:] = np.inf
            else:
                raise ValueError(
                    f"derivative() cannot be integrated to plant.accuracy = {self.accuracy:g} at t = {solver.t:g} s, "
                    f"x = {solver.y[:n].tolist()}; make it finite there, smooth any jump in it, or ask for less"
                )
            return 0

        return arena.callback(self.plugin, flow)
