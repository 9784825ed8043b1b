"""Arguments that several commands take."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from netquant.scenario.loading import Source

HOSTS = "Separate hosts"
ScenarioName = Annotated[str, typer.Argument(metavar="SCENARIO", help="A TOML file, or a name from `netquant list`.")]
Settings = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change a key, such as quantizer.bits=9.")
]
Out = Annotated[Path | None, typer.Option(metavar="DIR", help="Where to write. By default, a folder in results/.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an earlier result in that folder.")]
NoPlots = Annotated[bool, typer.Option("--no-plots", help="Skip the report and its figures.")]
Workers = Annotated[int | None, typer.Option(metavar="N", help="Local processes. By default, one a core.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on a Dask cluster.")]
Keys = Annotated[
    Path | None, typer.Option(metavar="DIR", help="The folder from `netquant keys`.", rich_help_panel=HOSTS)
]
Insecure = Annotated[
    bool, typer.Option("--insecure", help="Allow addresses beyond loopback without keys.", rich_help_panel=HOSTS)
]


def source_of(scenario: str, settings: list[str] | None) -> "Source":
    from netquant.scenario.loading import open_source
    from netquant.scenario.overrides import parse_value, split_assignment

    source = open_source(scenario)
    for key, value in (split_assignment(setting, "--set") for setting in settings or ()):
        source = source.changed({key: parse_value(value)})
    return source
