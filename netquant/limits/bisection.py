"""How far a key can go: a scan of its range, and then a bisection of every edge that the scan finds."""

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
from netquant.readers.section import canonical, plain_data
from netquant.readers.values import any_quantity
from netquant.runs.chosen_keys import believed_model, chosen_keys
from netquant.scenario.loading import FORMAT, Source
from netquant.scenario.network import check_all, entry_sources
from netquant.synthesis.designer import solution_for

UNTIL = ("unsettled", "unstable")
_ALLOWED, _TAIL = 0.05, 0.025  # the share of runs that may fail; each tail of the confidence interval
_STABLE = 1 - 1e-12  # a radius of 1 is not, however it is rounded
_SEEDS = 100
_SCAN = 33
_PRECISION = {"exact": 1e-3, "simulation": 8e-3}
_INTERVAL_PRECISION = 0.03
_MOST_BISECTIONS = 40
_DESIGN_KEYS = ("q", "r", "settling_time", "delta", "tau", "x0", "max_input")

Pair = tuple[float, float]


def _held_fixed(source: Source, key: str) -> Json:
    """Keys that keep a loop's controller and its quantizer as they are designed for the scenario's own values."""
    scenario, path = source.check(), canonical(key).split(".")
    if path[0] == "controller" and path[-1] in _DESIGN_KEYS and not (path[-1] == "max_input" and scenario.estimator):
        raise InputError(f"{source.label}: {key}: it only shapes the design, and the gains are held; add --redesign")
    fixed = chosen_keys(scenario, solution_for(scenario)) | {"controller.design": None}
    fixed |= {"controller.x0": scenario.design_start} | (believed_model(scenario) if path[0] == "plant" else {})
    if path == ["quantizer", "bits"]:  # these are fitted to the number of levels
        for name in scenario.quantizer.keys_fitted_to_bits:
            fixed.pop(f"quantizer.{name}", None)
    held: Json = plain_data(fixed)
    return held


def _ready_to_vary(source: Source, key: str, redesign: bool) -> Source:
    key = key.split(".", 2)[-1] if canonical(key).startswith("loops.") else key
    for prefix, loop in entry_sources(source).items():
        changes = {} if redesign else _held_fixed(loop, key)
        if canonical(key) == "run.period" and loop.get("run", "payload_rate") is not None:
            changes |= {"run.period": loop.check().run.period, "run.payload_rate": None}
        source = source.changed({prefix + own: value for own, value in changes.items()})
    return source


def _plainest(low: float, high: float, grain: float) -> float:
    """A number with few digits near the middle, since periods of few digits have a short common cycle."""
    if grain:
        return round(round((low + high) / 2 / grain) * grain, 9)
    rounded = (float(f"{(low + high) / 2:.{digits}g}") for digits in range(1, 18))
    return next(value for value in rounded if abs(value - (low + high) / 2) <= (high - low) / 6)


class LimitSearch:
    def __init__(
        self, source: Source, key: str, ends: tuple[Any, Any], until: str, seeds: int | None, redesign: bool
    ) -> None:
        """Raises InputError for whatever can be known without a run."""
        from scipy.stats import binom

        if until not in UNTIL:
            raise InputError(f'--until: "{until}" is not known; choose from {", ".join(UNTIL)}')
        if seeds is not None and not 1 <= seeds <= 10**6:
            raise InputError(f"--seeds: it must be from 1 to 1,000,000, not {seeds}")
        try:
            self._low, self._high = sorted(map(any_quantity, ends))
        except ValueError as error:
            raise InputError(f"the range of {key}: {error}") from None
        if self._low == self._high:
            raise InputError(f"the range of {key}: both ends are {self._low:g}; give two values")
        source = source.changed({"sweep": None, "run.engine": "inline", "run.clock": None})
        source = _ready_to_vary(source, key, redesign)
        self._network, _ = (check_all(source.changed({key: end})) for end in ends)
        self._grain, self._redesign, self._seeds = self._find_grain(source, key), redesign, seeds or _SEEDS
        counts = np.arange(self._seeds + 1)
        # With so few failures, or so many, the true share is on one side of the allowed one beyond doubt.
        self._few = int((binom.cdf(counts, self._seeds, _ALLOWED) <= _TAIL).sum()) - 1
        self._many = int((binom.sf(counts - 1, self._seeds, _ALLOWED) > _TAIL).sum())
        self._question = Question(source, key, until, self._seeds, self._many - 1)
        self._probes: dict[float, Probe] = {}

    @property
    def name(self) -> str:
        return self._network.name

    @property
    def warnings(self) -> list[str]:
        return self._network.warnings

    def _warnings_of_probes(self) -> list[str]:
        """Return each once, with the values that it is about unless it is about all."""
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

    def _find_grain(self, source: Source, key: str) -> float:
        """What every value must be a multiple of, or 0."""
        try:
            check_all(source.changed({key: self._low + (self._high - self._low) / math.pi}))
        except InputError:
            step_ns = math.lcm(*(own.plant.step_ns or 1 for own in self._network.originals))
            return step_ns / NS if canonical(key).endswith("period") else 1
        return 0.0

    def _scan(self) -> list[float]:
        """Evenly, or over several decades by ratios."""
        low, high = self._low, self._high
        points = np.geomspace(low, high, _SCAN) if 0 < 30 * low < high else np.linspace(low, high, _SCAN)
        inner = {_plainest(before, after, self._grain) for before, after in zip(points, points[2:], strict=False)}
        return sorted(inner | {round(end) if self._grain == 1 else end for end in (low, high)})

    def _measure(self, values: Iterable[float], pool: Pool, progress: Progress) -> None:
        jobs = ([(self._question, value)] for value in set(values) - self._probes.keys())
        for (_, value), answer in pool.map(probe, jobs, progress):
            if not isinstance(answer, Probe):
                raise answer if isinstance(answer, Exception) else RunError(f"at {value:g}, {answer['reason']}")
            self._probes[value] = answer
            progress.report(len(self._probes), max(_SCAN + 8, len(self._probes) + 1))

    def _is_good(self, own: Probe) -> bool:
        if own.reason is not None or own.radius is not None:
            return own.radius is not None and own.radius < _STABLE
        return own.failures <= _ALLOWED * own.runs

    def _as_stored(self, tried: Probe) -> Json:
        fields = {key: value for key, value in tried._asdict().items() if key != "warning"}
        return fields | {"good": self._is_good(tried)}

    def _edges(self, holds: Callable[[Probe], bool]) -> list[Pair]:
        """Neighbouring values, the one at which it holds first."""
        pairs = itertools.pairwise(self._probes[value] for value in sorted(self._probes))
        return [(a.value, b.value) if holds(a) else (b.value, a.value) for a, b in pairs if holds(a) != holds(b)]

    def _bisect(self, edges: Callable[[], list[Pair]], pool: Pool, progress: Progress, precision: float = 0.0) -> None:
        for _ in range(_MOST_BISECTIONS):
            middles = set()
            for low, high in map(sorted, edges()):
                share = precision or max(_PRECISION[self._probes[end].method] for end in (low, high))
                if high - low > max(share * min(abs(low), abs(high)), 1e-9 * (self._high - self._low), 2e-9):
                    middles.add(_plainest(low, high, self._grain))
            if progress.stopping or not middles - self._probes.keys():
                return
            self._measure(middles, pool, progress)

    def _chief_edge(self) -> Pair | None:
        """The first on the way from an end that is good; from the low end, if both or neither are."""
        edges = self._edges(self._is_good)
        if not edges:
            return None
        low, high = (self._is_good(self._probes[end(self._probes)]) for end in (min, max))
        return edges[-1] if high and not low else next(edge for edge in edges if edge[0] < edge[1])

    def _doubtful_edges(self) -> list[Pair | None]:
        """Beside the chief edge: where the runs stop being good beyond doubt, and where they are bad beyond doubt."""
        if (chief := self._chief_edge()) is None:
            return []
        good, bad = chief
        sign = math.copysign(1, bad - good)
        sure = self._edges(lambda own: own.reason is None and own.failures <= self._few)
        unsure = self._edges(lambda own: own.reason is None and own.failures < self._many)
        before = [edge for edge in sure if sign * edge[0] < sign * edge[1] <= sign * bad]
        after = [edge for edge in unsure if sign * good <= sign * edge[0] < sign * edge[1]]
        return [min(edges, key=lambda edge: abs(edge[0] - good), default=None) for edges in (before, after)]

    def run(self, pool: Pool, progress: Progress) -> Json:
        self._measure(self._scan(), pool, progress)
        self._bisect(lambda: self._edges(self._is_good), pool, progress)
        is_random = any(own.runs > 1 for own in self._probes.values())
        if is_random:
            self._bisect(lambda: list(filter(None, self._doubtful_edges())), pool, progress, _INTERVAL_PRECISION)
            self._bisect(lambda: self._edges(self._is_good), pool, progress)
        chief, question, interval = self._chief_edge(), self._question, None
        if is_random and chief is not None:
            (before, after), ends = self._doubtful_edges(), (self._low, self._high)[:: 1 if chief[0] < chief[1] else -1]
            interval = sorted([before[0] if before else ends[0], after[1] if after else ends[1]])
        methods = {self._probes[value].method for value in chief or self._probes}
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
            "seeds": self._seeds if is_random else None,
            "edges": [{"good": good, "bad": bad} for good, bad in self._edges(self._is_good)],
            "probes": [self._as_stored(tried) for _, tried in sorted(self._probes.items())],
            "interrupted": progress.stopping,
            "warnings": self.warnings + self._warnings_of_probes(),
            "scenario": plain_data(question.source.table),
        }
