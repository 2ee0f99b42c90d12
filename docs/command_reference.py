"""Prints docs/commands.md from the commands' own help. `make reference` runs it."""

import typer.main

from wuc_cli.cli.app import build_app
from wuc_cli.cli.help import explanation, sections, typed_form

_INTRODUCTION = """\
# Commands

`wuc COMMAND --help` shows the same. An option marked `...` takes several values. Give them after one
flag, by repeating the flag, or as a quoted pattern with wildcards. It takes every word up to the
next option, so give positional arguments first.

| Every command takes | What it does |
|---|---|
| `--threads N` | Use this many threads in all, including those of the linear algebra. The default is the number of cores that the machine, container or cluster job allows. Results do not depend on it. |
| `--quiet`, `-q` | Show only warnings and errors. |
| `--verbose`, `-v` | Also show each step. |

The exit status is 0 on success, 2 for bad input, 130 after Ctrl-C and 143 after SIGTERM.
"""  # noqa: E501


def _row(parameter):
    usage, text = typed_form(parameter), explanation(parameter)
    return "| `{}` | {} |".format(usage.replace("|", r"\|"), text.replace("*", r"\*"))


def reference():
    lines = [_INTRODUCTION]
    for name, command in typer.main.get_command(build_app()).commands.items():
        in_order = [p for members in sections(name, command.params).values() for p in members]
        own = [p for p in in_order if p.name not in ("threads", "quiet", "verbose")]
        example = command.epilog.removeprefix("Example: ")
        lines += [f"## wuc {name}", "", command.help, "", f"    {example}", ""]
        lines += ["| Argument or option | What it does |", "|---|---|", *map(_row, own), ""]
    return "\n".join(lines)


if __name__ == "__main__":
    print(reference(), end="")
