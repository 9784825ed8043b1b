"""Which runs a sweep consists of: variants, each on a grid of cells, each over seeds and initial states."""

import itertools
import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, ValidationError

from netquant.core.errors import InputError
from netquant.core.size_limits import MAX_SECONDS, MAX_SWEEP_RUNS
from netquant.readers.section import Section, canonical_key, plain_data, to_input_error
from netquant.readers.values import Interval, Probability, Whole
from netquant.scenario.loading import Source
from netquant.scenario.network import check_all
from netquant.scenario.overrides import flatten
from netquant.scenario.scenario import Scenario
from netquant.synthesis.controllability import require_stabilizable
from netquant.synthesis.direction_bits import fewest_bits
from netquant.synthesis.homogenize import homogenize
from netquant.synthesis.modal_reduction import widest_part
from netquant.synthesis.request import labelled_design_errors

_DEADLINES = 2  # a run that is to settle within a time lasts so many of those times
_SEARCH_SEEDS = 20  # if all settle, at least 86% of runs would, with 95% confidence
_SEARCH_BITS = 6  # counts of bits in the default grid of a search
_SEARCH_PERIODS = (1, 2, 5, 10, 20, 50, 100)  # multiples of the scenario's own


def _grid(table: Any) -> dict[str, list[Any]]:
    if not isinstance(table, Mapping):
        raise ValueError('it must be a table, such as { "quantizer.bits" = [6, 8] }')
    grid = {
        key: list(values) if isinstance(values, range) else plain_data(values) for key, values in flatten(table).items()
    }
    for key, values in grid.items():
        if not isinstance(values, list) or not values:
            raise ValueError(f"{key} needs a list of one or more values, such as 6,8,10")
    return grid


Grid = Annotated[dict[str, list[Any]], BeforeValidator(_grid)]


class Variant(Section):
    """An entry of [[sweep.variants]]: a scheme with a name, its own settings and its own grid."""

    name: Annotated[str, BeforeValidator(str)]
    set: dict[str, Any] = Field(default_factory=dict)
    vary: Grid = Field(default_factory=dict)
    points: list[dict[str, Any]] = Field(default_factory=list)  # settings that go together, each on the whole grid


class SweepTable(Section):
    """The [sweep] table of a scenario."""

    vary: Grid = Field(default_factory=dict)
    variants: list[Variant] = Field(default_factory=list)
    seeds: Annotated[Whole, Field(ge=1)] = 1
    initial_states: Annotated[Whole, Field(ge=0)] = 0
    spread: Probability | None = None
    settle_within: Interval | None = None


@dataclass(frozen=True)
class Cell:
    """One point of one variant's grid. Its runs are numbered from `first_run` on."""

    first_run: int
    variant: str
    values: dict[str, Any]
    source: Source


def _merged(first: dict[str, Any], second: dict[str, Any]) -> dict[str, Any]:
    """Return both tables in one. The second wins, however a key is spelled."""
    replaced = {canonical_key(key) for key in second}
    return {key: value for key, value in first.items() if canonical_key(key) not in replaced} | second


class Plan:
    """The cells of a sweep. `keys` are all that are varied, and `settings` is the checked [sweep] table."""

    def __init__(self, source: Source, vary: Mapping[str, Any], **options: Any) -> None:
        """Put `vary` and the options that are not None on top of the scenario's [sweep] table."""
        given = {f"sweep.{key}": value for key, value in options.items() if value is not None}
        try:
            self.settings = SweepTable.model_validate(source.changed(given).get("sweep") or {})
            self.settings.vary = _merged(self.settings.vary, SweepTable.model_validate({"vary": vary}).vary)
        except ValidationError as error:
            raise to_input_error(error, source.label, "sweep") from None
        self.source, settings = source.changed({"sweep": None}), self.settings
        if settings.settle_within and not settings.vary and not settings.variants:
            settings.vary = _search_grid(check_all(self.source).originals[0])
        self._variants = settings.variants or [Variant(name="")]
        if len({variant.name for variant in self._variants}) < len(self._variants):
            raise InputError(f"{source.label}: sweep.variants: two have the same name; rename one")
        self._grids = [_merged(settings.vary, variant.vary) for variant in self._variants]
        self._points = [[plain_data(flatten(point)) for point in variant.points] or [{}] for variant in self._variants]
        axes = list(zip(self._grids, self._points, strict=True))
        self.keys = list(dict.fromkeys(key for grid, points in axes for table in (*points, grid) for key in table))
        self._cell_count = sum(math.prod(map(len, grid.values())) * len(points) for grid, points in axes)
        self._check_size()
        self.least_duration = min(_DEADLINES * (settings.settle_within or 0.0), MAX_SECONDS)
        self._asked_seeds = settings.seeds
        if settings.settle_within and not settings.given("seeds") and "seed" not in self.keys and self._is_random():
            settings.seeds = _SEARCH_SEEDS
            self._check_size()

    def take_literally(self) -> None:
        """Use only the duration and the seeds that were asked for, as a stored search without `duration` did."""
        self.least_duration, self.settings.seeds = 0.0, self._asked_seeds

    @property
    def runs_per_cell(self) -> int:
        return self.settings.seeds * max(self.settings.initial_states, 1)

    @property
    def runs(self) -> int:
        return self.runs_per_cell * self._cell_count

    def _check_size(self) -> None:
        if self.runs > MAX_SWEEP_RUNS:
            raise InputError(
                f"{self.source.label}: sweep: it has {self.runs:,} runs, and the limit is {MAX_SWEEP_RUNS:,}; split it"
            )

    def _is_random(self) -> bool:
        for cell in self.cells():
            with suppress(InputError):
                if check_all(cell.source).is_random:
                    return True
        return False

    def cells(self) -> Iterator[Cell]:
        """Yield the cells in the order of their runs."""
        first_runs = itertools.count(0, self.runs_per_cell)
        for variant, grid, points in zip(self._variants, self._grids, self._points, strict=True):
            source = self.source.changed(flatten(variant.set))
            for point, *combination in itertools.product(points, *grid.values()):
                values = point | dict(zip(grid, combination, strict=True))
                yield Cell(next(first_runs), variant.name, values, source.changed(values))


def _search_grid(scenario: Scenario) -> dict[str, list[Any]]:
    """Return the bits and periods that `settle_within` searches if no grid is given."""
    grid: dict[str, list[Any]] = {"run.period": [float(f"{scenario.run.period * k:.9g}") for k in _SEARCH_PERIODS]}
    quantizer, n = scenario.quantizer, scenario.values_sent
    if not quantizer.bits_can_vary:
        return grid
    least, stride = n, n
    if quantizer.sends_direction:
        with labelled_design_errors(scenario):
            require_stabilizable(scenario.plant)
            part = widest_part(scenario.A, scenario.B, None)
            least, stride = fewest_bits(quantizer, homogenize(part.A, part.B)) or n, max(n // 2, 1)
    return {"quantizer.bits": [least + k * stride for k in range(_SEARCH_BITS)]} | grid
