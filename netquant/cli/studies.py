"""The commands `tune` and `limit`."""

from typing import Annotated

import typer

from netquant.cli.options import NoPlots, Out, Overwrite, ScenarioName, Scheduler, Settings, Workers, source_of
from netquant.cli.terminal import exit_statuses, say, say_where, show, summarising, watching


def tune(
    scenario: ScenarioName,
    settle_within: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="Find the least uplink rate for this time, not the soonest settling."),
    ] = None,
    keep: Annotated[
        list[str] | None, typer.Option(metavar="KEY", help="A key or a table that must stay, such as controller.")
    ] = None,
    model_error: Annotated[
        str | None, typer.Option(metavar="SHARE", help="Hold on plants this far from the model, such as 10%.")
    ] = None,
    settings: Settings = None,
    out: Out = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    no_plots: NoPlots = False,
    overwrite: Overwrite = False,
) -> None:
    """Find the quantizer, bits, periods and controller for your plant and links, and write them as a scenario."""
    with exit_statuses():
        source = source_of(scenario, settings)
        from netquant.reports.study_tables import tuning_headline, tuning_table
        from netquant.tuning.goal import goal_of
        from netquant.tuning.saved import scenario_file
        from netquant.workflows import Destination, make_tuning

        kept = [key.strip() for given in keep or () for key in given.split(",")]
        goal = goal_of(source, kept, settle_within=settle_within, model_error=model_error)
        destination = Destination(out, overwrite, not no_plots)
        with watching("rounds") as progress:
            found = make_tuning(goal, destination, progress, workers, scheduler)
        with summarising():
            say(f"{found.summary['name']}: {tuning_headline(found.summary)}")
            if rows := tuning_table(found.summary, found.scenario).rows:
                show(rows)
        if found.scenario is not None and found.folder is not None:
            say(f"\nScenario: {found.folder / scenario_file(found)}")
        say_where(found.folder, destination.report)
        if progress.stopping:
            raise KeyboardInterrupt


def limit(
    scenario: ScenarioName,
    key: Annotated[str, typer.Argument(metavar="KEY", help="A numeric key, such as uplink.loss.probability.")],
    low: Annotated[str, typer.Argument(metavar="LOW")],
    high: Annotated[str, typer.Argument(metavar="HIGH")],
    until: Annotated[str, typer.Option(metavar="unsettled|unstable", help="What counts as bad.")] = "unsettled",
    seeds: Annotated[
        int | None, typer.Option(metavar="N", help="Runs at each value where chance plays a part: 100.")
    ] = None,
    redesign: Annotated[bool, typer.Option("--redesign", help="Design the gains anew at each value.")] = False,
    settings: Settings = None,
    out: Out = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    no_plots: NoPlots = False,
    overwrite: Overwrite = False,
) -> None:
    """Find how far a key can go: the longest delay or period, the most loss, the slowest link."""
    with exit_statuses():
        source = source_of(scenario, settings)
        from netquant.limits.bisection import LimitSearch
        from netquant.reports.study_tables import limit_headline, limit_table
        from netquant.workflows import Destination, make_limit

        search = LimitSearch(source, key, (low, high), until, seeds, redesign)
        destination = Destination(out, overwrite, not no_plots)
        with watching("values") as progress:
            found = make_limit(search, destination, progress, workers, scheduler)
        with summarising():
            say(f"{found.summary['name']}: {limit_headline(found.summary)}")
            show(limit_table(found.summary).rows)
        say()
        say_where(found.folder, destination.report)
        if progress.stopping:
            raise KeyboardInterrupt
