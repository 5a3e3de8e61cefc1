"""The command `dafw analyse`."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import attrs
import click

from dafw._command.check_command import chosen_components
from dafw._command.console import notes_shown, progress_bar
from dafw._command.observation_options import observation_options
from dafw._command.observation_rows import print_statistics, row_options
from dafw._command.restart_options import note_checksums, print_dry_run, restart_options, restarts_at
from dafw._command.values import assignments, value_of
from dafw._components import resolve, settings_of
from dafw._components.settings import with_settings
from dafw._experiments.cluster import connected, tiles_on_cluster
from dafw._interfaces import Filter
from dafw._offline import engine
from dafw._offline.entry import DEFAULT_FILTER
from dafw._offline.folder import OutputFolder, identity_of
from dafw._offline.job import Job, Request, memory_in
from dafw._offline.layout import fields_in
from dafw._offline.observed.tables import read_table
from dafw._offline.restarts.catalogue import short_name
from dafw._offline.restarts.member import Restart
from dafw._offline.restarts.understanding import require_writable, understood
from dafw._offline.tile_analysis import on_threads
from dafw._state import Variable
from dafw._support import InputError, LibraryLock, located, opened_apart, set_threads, unknown_name

_KEEPS_TOTALS = "conservative-letkf"


@click.command(add_help_option=False)
@click.option("--observations", metavar="FILE", help="A table of observations. The options below belong to it.")
@observation_options
def _table(**given: Any) -> None:
    """Collects the options of one table."""
    click.get_current_context().obj.append(SimpleNamespace(**given))


class _WithTables(click.Command):
    """Takes the options of each table apart from the others, which click would mix."""

    def get_params(self, context: click.Context) -> list[click.Parameter]:
        return [*super().get_params(context), *_table.params]

    def parse_args(self, context: click.Context, arguments: list[str]) -> list[str]:
        others, groups = _split(arguments, self.params)
        tables: list[SimpleNamespace] = context.meta.setdefault("dafw.tables", [])
        left = super().parse_args(context, others)
        for parameter in _table.params:
            context.params.pop(str(parameter.name))
        for group in groups:
            with _table.make_context(context.info_name, group, obj=tables) as own:
                _table.invoke(own)
        return left


def _split(arguments: Sequence[str], general: Sequence[click.Parameter]) -> tuple[list[str], list[list[str]]]:
    """The general arguments, and those of each table."""
    of_tables = {flag for option in _table.params for flag in option.opts}
    valued = [option for option in [*general, *_table.params] if isinstance(option, click.Option)]
    counts = {flag: option.nargs for option in valued if not option.is_flag for flag in option.opts}
    others: list[str] = []
    groups: list[list[str]] = []
    position = 0
    while position < len(arguments) and arguments[position] != "--":
        flag, joined, _ = arguments[position].partition("=")
        stop = position + 1 + max(0, counts.get(flag, 0) - bool(joined))
        if flag == "--observations":
            groups.append([])
        if flag in of_tables and not groups:
            raise InputError(f"{flag} belongs to a table, so it must come after its --observations FILE")
        (groups[-1] if flag in of_tables else others).extend(arguments[position:stop])
        position = stop
    return [*others, *arguments[position:]], groups


@click.command("analyse", cls=_WithTables)
@click.argument("members", nargs=-1, required=True, metavar="MEMBER...")
@click.option(
    "--field", multiple=True, metavar="NAME", help="A variable to change. Without it, the choices are listed."
)
@click.option("-o", "--output", metavar="FOLDER", help="It gets a copy of each member, and statistics.nc.")
@click.option("--predictions", metavar="FILE", help="The members' predictions of all rows, from your own operator.")
@click.option("--half-width", multiple=True, metavar="[KIND=]KM", help="The horizontal one, of all rows or of a kind.")
@click.option("--vertical-half-width", multiple=True, metavar="[KIND=]Z", help="In the units of the fields' levels.")
@click.option("--touches", multiple=True, metavar="KIND=FIELD,...", help="The only fields that this kind may change.")
@click.option("--filter", default=DEFAULT_FILTER, metavar="NAME", help="By default letkf; or FILE.py with your own.")
@click.option("--set", multiple=True, metavar="PATH=VALUE", help="A setting of the filter, as filter.inflation=1.05.")
@click.option("--previous", metavar="FILE", help="The last statistics.nc, from which adaptive inflation goes on.")
@click.option(
    "--bounds", multiple=True, metavar="FIELD=LOW,HIGH", help="Bounds to clip to. An empty one is the file's."
)
@click.option("--no-clip", is_flag=True, help="Leave values outside their bounds.")
@click.option("--keep-total", multiple=True, metavar="FIELD", help="Give each member its forecast's total back.")
@click.option("--increments", is_flag=True, help="Write analysis minus forecast, in place of states.")
@click.option("--background", metavar="FILE", help="Analyse this one state, with the members as a static ensemble.")
@click.option("--static-scale", type=float, default=1.0, metavar="FACTOR", help="Multiplies that ensemble's anomalies.")
@click.option("--grid", multiple=True, metavar="FILE", help="A file with coordinates, masks or areas. May be repeated.")
@click.option("--mask", multiple=True, metavar="NAME", help="A variable that is zero on land. Repeat it for each grid.")
@click.option("--seed", type=click.IntRange(0), default=0, metavar="N", help="Of a filter's random numbers.")
@click.option("--threads", type=click.IntRange(1, 1024), metavar="N", help="By default all it may use; 1 on a worker.")
@click.option("--workers", type=click.IntRange(1, 1024), metavar="N", help="Start a local Dask cluster.")
@click.option("--scheduler", metavar="ADDRESS", help="Join a Dask cluster.")
@click.option("--quiet", is_flag=True, help="Show no notes, progress or statistics.")
@restart_options
@row_options
def analyse_command(**given: Any) -> None:
    """Assimilate observations into MEMBERs, files or folders, and write copies with the chosen fields changed."""
    options = SimpleNamespace(**given, tables=click.get_current_context().meta["dafw.tables"])
    names = [*options.members, *([] if options.background is None else [options.background])]
    states = restarts_at([_path(name) for name in names], options)
    members, backgrounds = states[: len(options.members)], states[len(options.members) :]
    analysed = backgrounds or members
    _require_complete(options, members)
    require_writable(analysed[0])
    inputs = [*_inputs(options), *(state.stored.path / file for state in states for file in state.files)]
    output = OutputFolder(_path(options.output), analysed, inputs, options.increments) if options.output else None
    set_threads(options.threads)
    with notes_shown(not options.quiet):
        job = Job.of(_request(options, members, backgrounds[0] if backgrounds else None))
        if options.dry_run or output is None:
            print_dry_run(job, analysed[0])
            return
        with connected(options.workers, options.scheduler) as client, output.opened():
            output.require_room(job.working_bytes)
            spread = on_threads if client is None else functools.partial(tiles_on_cluster, client)
            with progress_bar(not options.quiet, "analysis"):
                statistics = engine.run(job, output, output.unfinished, spread)
            output.finish(statistics)
        if not options.increments:
            note_checksums(analysed, map(short_name, options.field))
    if not options.quiet:
        print_statistics(statistics)


def _path(name: str) -> Path:
    return Path(name).expanduser()


def _inputs(options: Any) -> list[Path]:
    tables = [table.observations for table in options.tables]
    names = [*options.members, *options.grid, *tables, options.predictions, options.background, options.previous]
    return [_path(name) for name in names if name is not None]


def _grid_options(options: Any) -> dict[str, Any]:
    return {"grid": list(options.grid) or None, "wet": list(options.mask) or None}


def _require_complete(options: Any, members: Sequence[Restart]) -> None:
    if not options.field:
        with members[0].described() as dataset:
            names = fields_in(dataset, _grid_options(options))
            lines = [f"  {name} ({', '.join(map(str, dataset[name].dims))})" for name in names]
        raise InputError("\n".join([f"choose what to change with --field NAME. {members[0].label} has:", *lines]))
    if not options.tables:
        raise InputError("give the observations with --observations FILE")
    if not options.output and not options.dry_run:
        raise InputError("name the folder for the analysis with -o FOLDER")
    seen: dict[Any, str] = {}
    for member in members:
        identity = identity_of(member.stored.path)
        if identity in seen:
            raise InputError(f"the members {seen[identity]} and {member.label} are the same file")
        seen[identity] = member.label


def _request(options: Any, members: Sequence[Restart], background: Restart | None) -> Request:
    filter, variables = _filter(options), _variables(options)
    tables = [read_table(table.observations, table.reading) for table in options.tables]
    seen = tables if options.predictions is None else []
    found = understood(background or members[0], [item.name for item in variables], seen, _grid_options(options))
    return Request(
        members=members,
        filter=filter,
        variables=[*variables, *found.derived],
        tables=tables,
        grid_options=_grid_options(options) | {"coordinates": {"z": found.depths} if found.depths else None},
        slices=found.slices,
        own_depths=bool(found.depths),
        row_options=options.row_options,
        predictions=options.predictions,
        background=background,
        static_scale=options.static_scale,
        clip=not options.no_clip,
        increments=options.increments,
        memory={} if options.previous is None else _memory(_path(options.previous)),
        seed=options.seed,
    )


def _memory(path: Path) -> dict[str, float]:
    lock = LibraryLock("it is not a readable netCDF file", InputError)
    with located(f"--previous {path}"), opened_apart(path, lock, decode_cf=False) as statistics:
        return memory_in(statistics)


def _number(text: str, option: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{option} takes a number, not {text!r}") from None


def _if_finite(bound: float) -> float | None:
    return None if math.isinf(bound) else bound


def _variables(options: Any) -> list[Variable]:
    bounds = {short_name(name): ends for name, ends in assignments(options.bounds, "--bounds", "tracer=0,").items()}
    fields, kept = ([short_name(name) for name in names] for names in (options.field, options.keep_total))
    for name in {*bounds, *kept} - set(fields):
        raise unknown_name("field", name, fields)
    variables = []
    for name in fields:
        ends = bounds.get(name, ",").split(",")
        if len(ends) != 2:
            raise InputError(f"--bounds takes FIELD=LOW,HIGH, such as {name}=0,1 or {name}=0, with no upper bound")
        lower, upper = (_number(end, "--bounds") if end.strip() else math.inf for end in ends)
        variable = Variable(name, lower=_if_finite(lower), upper=_if_finite(upper))
        variables.append(attrs.evolve(variable, conserved=name in kept))
    return variables


def _half_widths(options: Any) -> dict[str, Any] | None:
    """As a filter takes them. A kind has the general half-width in a direction for which it has none of its own."""
    by_kind: dict[str, dict[str, float]] = {"": {}}
    given = {"horizontal": options.half_width, "vertical": options.vertical_half_width}
    for direction, texts in given.items():
        for kind, _, number in (text.rpartition("=") for text in texts):
            by_kind.setdefault(kind, {})[direction] = _number(number, f"the {direction} half-width")
    general = by_kind.pop("")
    if (general or by_kind) and "horizontal" not in general:
        raise InputError("give --half-width KM too, for the kinds that have no horizontal half-width of their own")
    return general | {kind: general | own for kind, own in by_kind.items()} or None


def _with_nested(filter: Filter, name: str, value: Any) -> Filter | None:
    """The filter with this setting changed in it or in the filter that it wraps, or None if neither has it."""
    settings: Mapping[str, Any] = settings_of(filter) if attrs.has(type(filter)) else {}
    if name in settings:
        return with_settings(filter, {name: value})
    for key, part in settings.items():
        changed = _with_nested(part, name, value) if isinstance(part, Filter) else None
        if changed is not None:
            return with_settings(filter, {key: changed})
    return None


def _named_filter(name: Any) -> Any:
    if not str(name).endswith(".py"):
        return resolve(Filter, name, "--filter")
    found = [item for item in chosen_components(name) if issubclass(item, Filter)]
    if len(found) != 1:
        raise InputError(f"{name} must define one subclass of dafw.Filter, and defines {len(found)}")
    return resolve(Filter, found[0], "--filter")


def _filter(options: Any) -> Filter:
    settings = {
        path.removeprefix("filter."): value_of(text) for path, text in assignments(options.set, "--set").items()
    }
    name = settings.pop("filter", options.filter)
    # A wrapped filter is chosen first and tuned last, so that --half-width reaches it and --set can refine that.
    late = {path: settings.pop(path) for path in list(settings) if "half_width." in path or "touches." in path}
    filter: Filter = with_settings(_named_filter(name), settings, "filter.")
    touches = {kind: names.split(",") for kind, names in assignments(options.touches, "--touches", "sst=temp").items()}
    for setting, value in (("half_width", _half_widths(options)), ("touches", touches)):
        if value and any(path.split(".")[-1] == setting for path in settings):
            raise InputError(f"the filter's {setting} is given both by --set and by an option of its own")
        changed = _with_nested(filter, setting, value) if value else filter
        if changed is None:
            raise InputError(f"the filter {name} is not localised, and has no {setting}; choose one such as letkf")
        filter = changed
    filter = with_settings(filter, late, "filter.")
    if options.keep_total and "mass" not in filter.keeps:
        filter = with_settings(resolve(Filter, _KEEPS_TOTALS, "--keep-total"), {"base": filter})
    return filter
