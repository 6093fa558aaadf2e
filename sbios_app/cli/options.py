"""Command-line options, made from the fields of Settings."""

import inspect
from collections.abc import Callable, Iterable
from pathlib import Path
from types import UnionType
from typing import Annotated, Any, Literal, TypeVar, Union, get_args, get_origin

import typer

from sbios_engine.errors import InputError
from sbios_engine.settings import Settings, group_of
from sbios_engine.typed import flag, whole_number

Command = TypeVar("Command", bound=Callable[..., None])

Out = Annotated[Path, typer.Option(help="The folder to write.", metavar="DIR", show_default=False)]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace what SBIOS wrote there earlier.")]
Moved = Annotated[
    Path | None,
    typer.Option("--cohort", help="Where the run's prepared images are, if they have moved.", metavar="DIR"),
]
Workers = Annotated[int | None, typer.Option(help="Threads to use. By default, one a core, up to 8.", metavar="N")]
Scheduler = Annotated[
    str | None, typer.Option(help="Do the passes over subjects on this Dask cluster.", metavar="ADDRESS")
]
RunFolder = Annotated[Path, typer.Argument(help="A run's folder.", metavar="DIR", show_default=False)]


def count_option(text: str) -> Any:
    """A whole number, which may be typed as 10,000."""

    def read(value: object) -> int:
        try:
            return whole_number(str(value))
        except InputError as error:
            raise typer.BadParameter(str(error)) from None

    return typer.Option(help=text, metavar="N", parser=read)


def with_settings(names: Iterable[str]) -> Callable[[Command], Command]:
    """Give a command these settings as options, in its **keywords. Values stay text, for Settings to check."""

    def extend(command: Command) -> Command:
        own = [p for p in inspect.signature(command).parameters.values() if p.kind is not p.VAR_KEYWORD]
        added = [_parameter(name) for name in names]
        command.__signature__ = inspect.Signature([*own, *added])  # type: ignore[attr-defined]
        command.__annotations__ = {p.name: p.annotation for p in [*own, *added]}
        return command

    return extend


def given(options: dict[str, Any]) -> dict[str, Any]:
    """Those that the user typed. A list of names may be given in one option or by repeating it."""
    typed = {name: value for name, value in options.items() if value not in (None, False, [])}
    return {name: ",".join(value) if isinstance(value, list) else value for name, value in typed.items()}


def _parameter(name: str) -> inspect.Parameter:
    field = Settings.model_fields[name]
    kind, default = field.annotation, field.default
    if get_origin(kind) in (Union, UnionType):
        kind = get_args(kind)[0]
    text = str(field.description)
    if get_origin(kind) is Literal:
        text += f" One of: {', '.join(get_args(kind))}."
    if kind is not bool and default not in (None, (), "auto"):
        text += f" Default: {','.join(map(str, default)) if isinstance(default, tuple) else default}."
    metavar = None if kind is bool else "N" if kind is int else "X" if kind is float else "TEXT"
    option = typer.Option(flag(name), help=text, metavar=metavar, rich_help_panel=group_of(name), show_default=False)
    accepted: Any = bool if kind is bool else list[str] | None if default == () else str | None
    return inspect.Parameter(
        name,
        inspect.Parameter.KEYWORD_ONLY,
        default=False if kind is bool else None,
        annotation=Annotated[accepted, option],
    )
