"""How far a key can go: a scan of its range, and then a bisection of every edge that the scan finds.

An edge is a pair of neighbouring values that were tried, of which the first is good and the second is not.
"""

import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from netquant.core.errors import InputError, RunError
from netquant.core.progress import Progress
from netquant.core.types import NS, Json
from netquant.limits.probes import Probe, Question, probe
from netquant.montecarlo.pools import Pool
from netquant.numerics.rounding import round_significant
from netquant.readers.section import canonical_key, plain_data
from netquant.readers.values import any_quantity
from netquant.runs.chosen_keys import believed_model, chosen_keys
from netquant.scenario.loading import FORMAT, Source
from netquant.scenario.network import check_all, entry_sources
from netquant.synthesis.designer import solution_for

UNTIL = ("unsettled", "unstable")
_ALLOWED = 0.05  # a value is good if at most this share of its runs fail
_TAIL = 0.025  # the probability in each tail of the confidence interval
_STABLE = 1 - 1e-12  # a spectral radius of 1 is not stable, however it is rounded
_SEEDS, _MOST_SEEDS = 100, 10**6
_SCAN_POINTS = 33  # finds a gap of 1/32 of the range
_WIDE_RANGE = 30  # if one end is so many times the other, the scan goes by ratios
_USUAL_BISECTIONS, _MOST_BISECTIONS = 8, 40  # the first is only for the progress that is shown
# An edge is narrowed to this share of its value. Runs cost more than eigenvalues, and an interval's ends are rough.
_PRECISION, _INTERVAL_PRECISION = {"exact": 1e-3, "simulation": 8e-3}, 0.03
_FINEST_SHARE, _FINEST_STEP = 1e-9, 2e-9  # near zero it ends at this share of the range, or at two nanoseconds
_DESIGN_KEYS = ("q", "r", "settling_time", "delta", "tau", "x0", "max_input")

Edge = tuple[float, float]


def _held_fixed(source: Source, key: str) -> Json:
    """Return keys that keep a loop's controller and quantizer as they are designed for the scenario's own values."""
    scenario, path = source.check(), canonical_key(key).split(".")
    if path[0] == "controller" and path[-1] in _DESIGN_KEYS and not (path[-1] == "max_input" and scenario.estimator):
        raise InputError(f"{source.label}: {key}: it only shapes the design, and the gains are held; add --redesign")
    fixed = chosen_keys(scenario, solution_for(scenario))
    fixed |= {"controller.design": None, "controller.x0": scenario.design_start}
    if path[0] == "plant":
        fixed |= {"controller.model.delay": 0.0} | believed_model(scenario)
    if path == ["quantizer", "bits"]:
        for name in scenario.quantizer.keys_fitted_to_bits:
            fixed.pop(f"quantizer.{name}", None)
    held: Json = plain_data(fixed)
    return held


def _ready_to_vary(source: Source, key: str, redesign: bool) -> Source:
    """Return the scenario with all fixed that must not follow the key."""
    if canonical_key(key).startswith("loops."):
        key = key.split(".", 2)[-1]
    for prefix, loop in entry_sources(source).items():
        changes = {} if redesign else _held_fixed(loop, key)
        if canonical_key(key) == "run.period" and loop.get("run", "payload_rate") is not None:
            changes |= {"run.period": loop.check().run.period, "run.payload_rate": None}
        source = source.changed({prefix + name: value for name, value in changes.items()})
    return source


def _round_middle(low: float, high: float, step: float) -> float:
    """Return a multiple of `step` near the middle, or for a step of 0 a number with few digits in the middle third.

    Periods of few digits have a short common cycle, which the exact test needs.
    """
    middle = (low + high) / 2
    if step:
        return round(round(middle / step) * step, 9)
    rounded = (round_significant(middle, digits) for digits in itertools.count(1))
    return float(next(value for value in rounded if abs(value - middle) <= (high - low) / 6))


def _is_good(tried: Probe) -> bool:
    if tried.reason is not None:
        return False
    return tried.failures <= _ALLOWED * tried.runs if tried.radius is None else tried.radius < _STABLE


class LimitSearch:
    """One search for the limit of a key between two ends."""

    def __init__(
        self, source: Source, key: str, ends: tuple[Any, Any], until: str, seeds: int | None, redesign: bool
    ) -> None:
        """Raise InputError for whatever can be known to be wrong without a run."""
        from scipy.stats import binom

        if until not in UNTIL:
            raise InputError(f'--until: "{until}" is not known; choose from {", ".join(UNTIL)}')
        if seeds is not None and not 1 <= seeds <= _MOST_SEEDS:
            raise InputError(f"--seeds: it must be from 1 to {_MOST_SEEDS:,}, not {seeds}")
        try:
            self._low, self._high = sorted(map(any_quantity, ends))
        except ValueError as error:
            raise InputError(f"the range of {key}: {error}") from None
        if self._low == self._high:
            raise InputError(f"the range of {key}: both ends are {self._low:g}; give two values")
        source = source.changed({"sweep": None, "run.engine": "inline", "run.clock": None})
        source = _ready_to_vary(source, key, redesign)
        self._network, _ = (check_all(source.changed({key: end})) for end in ends)
        self.name, self.warnings = self._network.name, self._network.warnings
        self._step, self._redesign, seeds = self._find_step(source, key), redesign, seeds or _SEEDS
        counts = np.arange(seeds + 1)
        # With so few failures, or so many, the true share is on one side of the allowed one beyond doubt.
        self._few = int((binom.cdf(counts, seeds, _ALLOWED) <= _TAIL).sum()) - 1
        self._many = int((binom.sf(counts - 1, seeds, _ALLOWED) > _TAIL).sum())
        self._question = Question(source, key, until, seeds, self._many - 1)
        self._probes: dict[float, Probe] = {}

    def run(self, pool: Pool, progress: Progress) -> Json:
        """Search, and return the content of limit.json."""
        self._measure(self._scan(), pool, progress)
        self._bisect(self._edges, pool, progress)
        is_random = any(tried.runs > 1 for tried in self._probes.values())
        if is_random:
            self._bisect(lambda: list(filter(None, self._interval_edges())), pool, progress, _INTERVAL_PRECISION)
            self._bisect(self._edges, pool, progress)
        chief, question, interval = self._chief_edge(), self._question, None
        if is_random and chief is not None:
            good_end, bad_end = (self._low, self._high) if chief[0] < chief[1] else (self._high, self._low)
            before, after = self._interval_edges()
            interval = sorted([before[0] if before else good_end, after[1] if after else bad_end])
        methods = {self._probes[value].method for value in chief or self._probes}
        probes = [tried._asdict() | {"good": _is_good(tried)} for _, tried in sorted(self._probes.items())]
        return {
            "format": FORMAT,
            "name": self.name,
            "key": question.key,
            "range": [self._low, self._high],
            "until": question.until,
            "redesign": self._redesign,
            "method": "exact" if methods == {"exact"} else "simulation",
            "last_good": chief and chief[0],
            "first_bad": chief and chief[1],
            "interval": interval,
            "seeds": question.seeds if is_random else None,
            "edges": [{"good": good, "bad": bad} for good, bad in self._edges()],
            "probes": [{key: value for key, value in tried.items() if key != "warning"} for tried in probes],
            "interrupted": progress.stopping,
            "warnings": self.warnings + self._warnings_of_probes(),
            "scenario": plain_data(question.source.table),
        }

    def _find_step(self, source: Source, key: str) -> float:
        """Return what every value must be a multiple of, or 0 if the key takes any number."""
        try:
            check_all(source.changed({key: self._low + (self._high - self._low) / math.pi}))
        except InputError:
            step_ns = math.lcm(*(loop.plant.step_ns or 1 for loop in self._network.originals))
            return step_ns / NS if canonical_key(key).endswith("period") else 1
        return 0.0

    def _scan(self) -> list[float]:
        """Return the values that are tried first."""
        low, high = self._low, self._high
        spacing = np.geomspace if 0 < _WIDE_RANGE * low < high else np.linspace
        points = spacing(low, high, _SCAN_POINTS)
        inner = {_round_middle(before, after, self._step) for before, after in zip(points, points[2:], strict=False)}
        return sorted(inner | {round(end) if self._step == 1 else end for end in (low, high)})

    def _measure(self, values: Iterable[float], pool: Pool, progress: Progress) -> None:
        jobs = ([(self._question, value)] for value in set(values) - self._probes.keys())
        for (_, value), answer in pool.map(probe, jobs, progress):
            if not isinstance(answer, Probe):
                raise answer if isinstance(answer, Exception) else RunError(f"at {value:g}, {answer['reason']}")
            self._probes[value] = answer
            progress.report(len(self._probes), max(_SCAN_POINTS + _USUAL_BISECTIONS, len(self._probes) + 1))

    def _edges(self, holds: Callable[[Probe], bool] = _is_good) -> list[Edge]:
        """Return the neighbours between which `holds` changes, each with the value at which it holds first."""
        pairs = itertools.pairwise(self._probes[value] for value in sorted(self._probes))
        return [(a.value, b.value) if holds(a) else (b.value, a.value) for a, b in pairs if holds(a) != holds(b)]

    def _bisect(self, edges: Callable[[], list[Edge]], pool: Pool, progress: Progress, precision: float = 0.0) -> None:
        """Halve all these edges together, until each is narrow enough."""
        finest = max(_FINEST_SHARE * (self._high - self._low), _FINEST_STEP)
        for _ in range(_MOST_BISECTIONS):
            middles = set()
            for low, high in map(sorted, edges()):
                share = precision or max(_PRECISION[self._probes[end].method] for end in (low, high))
                if high - low > max(share * min(abs(low), abs(high)), finest):
                    middles.add(_round_middle(low, high, self._step))
            if progress.stopping or not middles - self._probes.keys():
                return
            self._measure(middles, pool, progress)

    def _chief_edge(self) -> Edge | None:
        """Return the first edge on the way from the end that is good, or from the low end if both or neither are."""
        if not (edges := self._edges()):
            return None
        if _is_good(self._probes[max(self._probes)]) and not _is_good(self._probes[min(self._probes)]):
            return edges[-1]
        return next(edge for edge in edges if edge[0] < edge[1])

    def _interval_edges(self) -> list[Edge | None]:
        """Return where the values stop being good beyond doubt before the chief edge, and turn surely bad after it."""
        if (chief := self._chief_edge()) is None:
            return []
        good, bad = chief
        sign = math.copysign(1, bad - good)
        surely_good = self._edges(lambda tried: tried.reason is None and tried.failures <= self._few)
        maybe_good = self._edges(lambda tried: tried.reason is None and tried.failures < self._many)
        before = [edge for edge in surely_good if sign * edge[0] < sign * edge[1] <= sign * bad]
        after = [edge for edge in maybe_good if sign * good <= sign * edge[0] < sign * edge[1]]
        return [min(edges, key=lambda edge: abs(edge[0] - good), default=None) for edges in (before, after)]

    def _warnings_of_probes(self) -> list[str]:
        """Return each warning once, with the values that it is about unless it is about all."""
        values: dict[str, list[float]] = {}
        for value, tried in sorted(self._probes.items()):
            if tried.warning is not None:
                values.setdefault(tried.warning, []).append(value)
        warnings = []
        for warning, some in values.items():
            where = f"at {some[0]:g}" if len(some) == 1 else f"from {some[0]:g} to {some[-1]:g}"
            extent = f" This applies to {len(some)} of the {len(self._probes)} values tried, {where}."
            warnings.append(warning if len(some) == len(self._probes) else warning + extent)
        return warnings
