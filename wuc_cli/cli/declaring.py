"""How commands are declared: shared groups of options, and options with several values."""

import inspect
import re
import shlex
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, get_args

import typer
from typer.core import TyperCommand, TyperGroup

from wuc_cli.cli import help as helping
from wuc_cli.cli.console import running
from wuc_cli.formats.hemispheres import joint_name
from wuc_cli.settings import as_list

AUTOMATIC = "auto"
CALLED_BY_WUC = "called by wuc"  # the context's object where one command runs another
_ONE_IMAGE = ("--mask", "--atlas", "--centres")  # which may come as a file for each hemisphere
_OUTPUT_PANEL = "Output"
_COMMAND_LINE = "wuc command line"
_HELP_ENTRY = ("-h, --help", "Show this help.")
_SEVERAL_VALUES = (
    "An option marked with ... takes every word up to the next option, so give the arguments first."
)


@dataclass(frozen=True)
class Options:
    """Marks a parameter as what `build` returns, where `build`'s own parameters are options."""

    build: Callable[..., Any]


def option(panel: str, help: str, *names: str, metavar: str = " ") -> Any:
    """`panel` is its heading in the help, and `metavar` what to type after it, if anything."""
    return typer.Option(*names, help=help, metavar=metavar, rich_help_panel=panel)


def argument(help: str, metavar: str) -> Any:
    return typer.Argument(help=help, metavar=metavar, show_default=False)


def _is_flag(token: str) -> bool:
    return token.startswith("-") and not re.fullmatch(r"-[\d.]*(e-?\d+)?", token)


def _show(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding))


class Commands(TyperGroup):
    """`wuc` itself, whose help lists the commands under their headings."""

    def format_help(self, ctx: Any, formatter: Any) -> None:
        entries: dict[str, list[helping.Entry]] = {}
        for name, command in self.commands.items():
            summary = " ".join((command.help or "").split("\n\n")[0].split())
            entries.setdefault(getattr(command, "rich_help_panel", ""), []).append((name, summary))
        entries["Options"] = [*helping.entries_of(self.params), _HELP_ENTRY]
        ending = "To see what a command takes, type wuc COMMAND --help."
        usage = "wuc COMMAND [ARGUMENTS] [OPTIONS]"
        _show(helping.help_text(usage, self.help or "", entries, self.epilog or "", ending))


def _with_other_hemisphere(flag: str, value: str, rest: list[str]) -> str:
    """One name for `value` and its other hemisphere, taken from `rest` where that follows."""
    start = rest.index(flag) if flag in rest else 0
    for first, stop in ((0, 1), (start, start + 2 * (flag in rest))):
        if first < stop <= len(rest) and (both := joint_name(Path(value), Path(rest[stop - 1]))):
            del rest[first:stop]
            return str(both)
    return value


class _Command(TyperCommand):
    """Lets one flag take several values, as a shell glob gives them; Typer wants it repeated."""

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return helping.usage_words(self.params)

    def format_help(self, ctx: Any, formatter: Any) -> None:
        sections = helping.sections(str(self.name), self.params)
        entries = {heading: helping.entries_of(members) for heading, members in sections.items()}
        entries["General"].append(_HELP_ENTRY)
        usage = " ".join(["wuc", str(self.name), *self.collect_usage_pieces(ctx)])
        ending = _SEVERAL_VALUES * any(getattr(p, "multiple", False) for p in self.params)
        _show(helping.help_text(usage, self.help or "", entries, self.epilog or "", ending))

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        ctx.meta[_COMMAND_LINE] = shlex.join(["wuc", str(self.name), *args])
        options: dict[str, Any] = {n: p for p in self.params for n in p.opts if n.startswith("-")}
        spread: list[str] = []
        rest, n_positional, greedy = list(args), 0, None
        while rest:
            token = rest.pop(0)
            if token == "--":
                return super().parse_args(ctx, [*spread, token, *rest])
            spread.append(token)
            name, equals, _ = token.partition("=")
            parameter = options.get(name)
            n_positional += not _is_flag(token)
            if parameter is None or parameter.is_flag:
                continue
            if token == "--report" and not (
                rest and rest[0].lower().endswith((".html", ".htm", ".pdf", ".png", ".md"))
            ):
                spread.append(AUTOMATIC)
            elif not equals and rest:
                if rest[0] in options:
                    ctx.fail(f"{name} needs a value, but is followed by {rest[0]}.")
                spread.append(rest.pop(0))
                if name in _ONE_IMAGE and not parameter.multiple:
                    spread[-1] = _with_other_hemisphere(name, spread[-1], rest)
            while parameter.multiple and rest and not _is_flag(rest[0]):
                spread += [name, rest.pop(0)]
                greedy = name
        needed = [p for p in self.params if p.required and not p.opts[0].startswith("-")]
        if greedy and n_positional < len(needed) and not {"-h", "--help"} & set(args):
            ctx.fail(f"{greedy} takes every value after it. Put {needed[-1].metavar} before it.")
        return super().parse_args(ctx, spread)


def _general_options(
    context: typer.Context,
    threads: Annotated[
        int | None,
        typer.Option(
            min=1,
            metavar="N",
            help="How many threads to use. The default is all that the job was given.",
            rich_help_panel="General",
        ),
    ] = None,
    quiet: Annotated[
        bool, option("General", "Show only warnings and errors.", "--quiet", "-q")
    ] = False,
    verbose: Annotated[bool, option("General", "Also show each step.", "--verbose", "-v")] = False,
) -> Any:
    return running(context.meta[_COMMAND_LINE], threads, quiet, verbose)


def _group_of(parameter: inspect.Parameter) -> Options | None:
    return next((m for m in get_args(parameter.annotation) if isinstance(m, Options)), None)


def _flattened(function: Callable[..., Any]) -> list[inspect.Parameter]:
    parameters = []
    for parameter in inspect.signature(function).parameters.values():
        group = _group_of(parameter)
        parameters += _flattened(group.build) if group else [parameter]
    return [parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY) for parameter in parameters]


def _call(function: Callable[..., Any], values: dict[str, Any]) -> Any:
    arguments = {}
    for name, parameter in inspect.signature(function).parameters.items():
        group = _group_of(parameter)
        arguments[name] = _call(group.build, values) if group else values[name]
    return function(**arguments)


def _named_outputs(context: typer.Context, values: dict[str, Any]) -> list[Any]:
    """The files that the user named in options of the Output panel, and so may have replaced."""
    if context.obj == CALLED_BY_WUC:
        return []
    return [
        path
        for parameter in context.command.params
        if getattr(parameter, "rich_help_panel", None) == _OUTPUT_PANEL
        and str(parameter.metavar).startswith("FILE")
        for path in as_list(values[str(parameter.name)] or ())
    ]


def register(
    app: typer.Typer, name: str, function: Callable[..., None], panel: str, example: str
) -> None:
    def command(**values: Any) -> None:
        from wuc_cli.formats.outputs import named_by_user

        named = _named_outputs(values["context"], values)
        with _call(_general_options, values), named_by_user(*named):
            _call(function, values)

    # A command may ask for a general option by its name.
    general = {parameter.name: parameter for parameter in _flattened(_general_options)}
    parameters = {p.name: p for p in _flattened(function) if p.name not in general} | general
    command.__signature__ = inspect.Signature(list(parameters.values()))  # type: ignore[attr-defined]
    command.__annotations__ = {key: parameter.annotation for key, parameter in parameters.items()}
    command.__doc__ = function.__doc__
    app.command(
        name,
        cls=_Command,
        rich_help_panel=panel,
        epilog=f"Example: {example}",
        no_args_is_help=name != "demo",
    )(command)
