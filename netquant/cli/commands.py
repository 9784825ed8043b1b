"""The commands. Each imports what it needs only when it runs, so that --help is quick."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from netquant.cli import studies
from netquant.cli.options import (
    HOSTS,
    Insecure,
    Keys,
    NoPlots,
    Out,
    Overwrite,
    ScenarioName,
    Scheduler,
    Settings,
    Workers,
    source_of,
)
from netquant.cli.terminal import exit_statuses, say, say_where, show, summarising, watching
from netquant.core.errors import InputError, RunError
from netquant.core.garbage_collection import collect_rarely
from netquant.engines.processes.settings import LOOPBACK, Launch, Security, is_loopback, is_wildcard, split_address
from netquant.events.edges import ROLES

app = typer.Typer(
    help="How few bits, over how bad a link, will still stabilize a plant, and how fast. Try: netquant run paper",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _show_run(summary: dict[str, Any]) -> None:
    from netquant.reports import network_tables, tables

    say(f"{summary['name']}: {tables.run_headline(summary)}")
    if "loops" not in summary:
        show(tables.run_table(summary).rows + tables.design_table(summary["design"], brief=True).rows)
        say()
    wide = [network_tables.loop_table(summary) if "loops" in summary else tables.link_table(summary, brief=True)]
    for table in wide + network_tables.media_tables(summary, brief=True):
        if table is not wide[0]:
            say(table.title)
        show([table.header, *table.rows])
        say()
    if "loops" not in summary and summary["design"]["certified"]:
        scope = "Only the guarantee is about this run." if summary["guarantee"] else "Nothing is proved of this run."
        say(f"{summary['design']['assumptions']} {scope}")


@app.command()
def run(
    scenario: ScenarioName,
    settings: Settings = None,
    out: Out = None,
    no_plots: NoPlots = False,
    overwrite: Overwrite = False,
    listen: Annotated[str, typer.Option(metavar="ADDRESS", help="Where nodes join.", rich_help_panel=HOSTS)] = LOOPBACK,
    external: Annotated[
        list[str] | None, typer.Option(metavar="ROLE", help="A role that you start yourself.", rich_help_panel=HOSTS)
    ] = None,
    wait: Annotated[float, typer.Option(help="Seconds for all nodes to join.", rich_help_panel=HOSTS)] = Launch.wait,
    keys: Keys = None,
    insecure: Insecure = False,
) -> None:
    """Run a scenario, print a summary and write a report."""
    with exit_statuses():
        source = source_of(scenario, settings)
        from netquant.workflows import Destination, make_run

        roles = tuple(role.strip() for given in external or () for role in given.split(","))
        destination, launch = (
            Destination(out, overwrite, not no_plots),
            Launch(listen, roles, Security(keys, insecure), wait),
        )
        with watching("steps") as progress:
            summary = make_run(source, destination, progress, launch).summary
        with summarising():
            _show_run(summary)
        say_where(destination.folder, destination.report)
        if summary["outcome"] == "failed":
            raise RunError(summary["failure"])
        if summary["outcome"] == "interrupted":
            raise KeyboardInterrupt


@app.command()
def design(scenario: ScenarioName, settings: Settings = None, out: Out = None, overwrite: Overwrite = False) -> None:
    """Design the gains, or check the given ones, and write design.json."""
    with exit_statuses():
        source = source_of(scenario, settings)
        from netquant.reports.tables import design_table, gain_rows
        from netquant.workflows import Destination, make_design

        destination = Destination(out, overwrite)
        with watching("designs") as progress:
            found = make_design(source, destination, progress)
        with summarising():
            show([*design_table(found).rows, *gain_rows(found)])
        assert destination.folder is not None
        say(f"\n{found['assumptions']}\nDesign: {destination.folder / 'design.json'}")


@app.command()
def sweep(
    scenario: ScenarioName,
    settings: Settings = None,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=V1,V2,...", help="An axis of the grid. V may be a range: 6:10, 0:0.05:0.3, 1ms:x2:64ms."
        ),
    ] = None,
    seeds: Annotated[int | None, typer.Option(metavar="N", help="Repeat each point with N seeds.")] = None,
    initial_states: Annotated[int | None, typer.Option(metavar="N", help="And from N sampled initial states.")] = None,
    settle_within: Annotated[
        str | None, typer.Option(metavar="TIME", help="Find the least uplink rate that settles in this time.")
    ] = None,
    out: Out = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    no_plots: NoPlots = False,
    overwrite: Overwrite = False,
) -> None:
    """Run a scenario on a grid of settings. The same command resumes an interrupted sweep."""
    with exit_statuses():
        source = source_of(scenario, settings)
        from netquant.reports.tables import sweep_headline
        from netquant.scenario.overrides import parse_values, split_assignment
        from netquant.sweeps.plan import Plan
        from netquant.workflows import Destination, make_sweep

        axes = [split_assignment(axis, "--vary") for axis in vary or ()]
        grid = {key: parse_values(values) for key, values in axes}
        if len(grid) < len(axes):
            raise InputError("--vary: a key is given twice; list all its values once")
        plan = Plan(source, grid, seeds=seeds, initial_states=initial_states, settle_within=settle_within)
        destination = Destination(out, overwrite, not no_plots)
        with watching("runs") as progress:
            result = make_sweep(plan, destination, progress, workers, scheduler)
        with summarising():
            say(f"{result.summary['name']}: {sweep_headline(result.summary)}")
        if result.summary["resumed"]:
            say(f"{result.summary['resumed']:,} of them were already there.")
        say(f"Rows: {result.folder / 'results.csv'}")
        if progress.stopping:
            raise KeyboardInterrupt
        if destination.report is not None:
            say(f"Report: {destination.report}")


app.command()(studies.tune)
app.command(context_settings={"ignore_unknown_options": True})(studies.limit)  # so that an end may be negative


@app.command()
def node(
    role: Annotated[str, typer.Argument(metavar="ROLE", help="plant, encoder or controller; or LOOP.ROLE.")],
    join: Annotated[str, typer.Option(metavar="ADDRESS", help="The --listen address of `netquant run`.")],
    bind: Annotated[str, typer.Option(metavar="ADDRESS", help="Where this node takes its input.")] = LOOPBACK,
    advertise: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="How others reach --bind, through a forwarded port.")
    ] = None,
    plugin: Annotated[list[str] | None, typer.Option(metavar="MODULE:CLASS", help="A plug-in that it may use.")] = None,
    wait: Annotated[float, typer.Option(help="Seconds to wait for `netquant run`.")] = 600.0,
    keys: Keys = None,
    insecure: Insecure = False,
) -> None:
    """Play one role of a run that was started with --external ROLE."""
    with exit_statuses():
        from netquant.core.plugins import load_class
        from netquant.engines.processes.node import serve

        security = Security(keys, insecure)
        if role.rpartition(".")[2] not in ROLES:
            raise InputError(f'"{role}" is not a role; choose from {", ".join(ROLES)}')
        security.permit(join)
        if advertise is None and (is_wildcard(bind) or (is_loopback(bind) and not is_loopback(join))):
            raise InputError("--bind: name the address at which the other hosts reach this one")
        if advertise is not None and (split_address(advertise)[1] in ("*", "0") or is_wildcard(advertise)):
            raise InputError(
                f"--advertise {advertise}: name the host and the port that others use, like tcp://10.0.0.2:5556"
            )
        for path in plugin or ():
            load_class(path, [Path.cwd()])
        serve(role, join, bind, security, plugin or (), wait, advertise and security.permit(advertise))


@app.command()
def keys(folder: Annotated[Path, typer.Argument(metavar="DIR")]) -> None:
    """Make the keys for a run on several hosts."""
    with exit_statuses():
        from netquant.engines.processes.sockets import make_keys

        make_keys(folder)
        say(f"Keys are in {folder}. Each host needs every *.key file, and the *.key_secret of its own role only.")


@app.command()
def report(folder: Annotated[Path, typer.Argument(metavar="DIR")]) -> None:
    """Draw the report again from a saved result."""
    with exit_statuses():
        from netquant.workflows import redraw

        say(f"Report: {redraw(folder)}")


@app.command("list")
def list_parts() -> None:
    """List the shipped scenarios, quantizers, controllers, channel stages, media and disturbances."""
    with exit_statuses():
        from netquant.parts.disturbances import DISTURBANCES
        from netquant.parts.laws import LAWS
        from netquant.parts.media import MEDIA
        from netquant.parts.quantizers import QUANTIZERS
        from netquant.parts.stages import STAGES
        from netquant.scenario.loading import open_source, shipped

        say("Scenarios")
        show((name, open_source(path).get("description")) for name, path in shipped().items())
        families: dict[str, Mapping[str, type]] = {
            "Quantizers": QUANTIZERS,
            "Controllers": LAWS,
            "Channel stages": STAGES,
            "Shared media": MEDIA,
            "Disturbances": DISTURBANCES,
        }
        for title, kinds in families.items():
            say(title)
            show((name, kind.__doc__ or "") for name, kind in kinds.items())


def main() -> None:
    collect_rarely()
    app(prog_name="netquant")
