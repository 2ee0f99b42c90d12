"""What `--help` prints: what to type, with the few options that most people need first."""

import shutil
import textwrap
from collections.abc import Iterator, Sequence
from typing import Any

MAIN = "Main options"
# In the order in which they are shown. Required options are always among them.
_MAIN_OPTIONS = {
    "inspect": "--conditions --output",
    "glm": "--events --confounds --mask --tr --output",
    "rdm": "--mask --atlas --labels --stats --output --report",
    "searchlight": "--model --radius --mask --output --report",
    "model": "--features --categories --output",
    "compare": "--model --method --permutations --output --report",
    "fit": "--model --output",
    "group": "--model --output",
    "group-maps": "--tfce --mask --atlas --labels --output",
    "plot": "--model --kind --width --output",
    "bids": "--model --atlas --labels --participant-label --task --space",
    "simulate": "--model --subjects --runs --signal --output",
    "power": "--model --signal --runs --voxels --plot",
}
_GENERAL = "General"
_TERM_WIDTH, _WIDEST, _NARROWEST = 26, 100, 50

Entry = tuple[str, str]  # what to type, and what it does


def _is_option(parameter: Any) -> bool:
    return str(parameter.opts[0]).startswith("-")


def typed_form(parameter: Any) -> str:
    """Such as `-o, --output FILE`."""
    value = "" if getattr(parameter, "is_flag", False) else (parameter.metavar or "").strip()
    if not _is_option(parameter):
        return value + "..." * (parameter.nargs == -1 and not value.endswith("..."))
    return f"{', '.join(sorted(parameter.opts, key=len))} {value}".strip()


def explanation(parameter: Any) -> str:
    text, default = parameter.help or "", parameter.default
    if not _is_option(parameter):
        return text
    if parameter.required:
        return f"{text} This is required."
    if default is None or isinstance(default, bool) or "default" in text:
        return text
    return f"{text} The default is {f'{default:g}' if isinstance(default, float) else default}."


def sections(name: str, parameters: Sequence[Any]) -> dict[str, list[Any]]:
    """A command's parameters under their headings, in the order in which help shows them."""
    main = _MAIN_OPTIONS.get(name, "").split()

    def rank(parameter: Any) -> int:
        return next((n for n, flag in enumerate(main) if flag in parameter.opts), len(main))

    headed: dict[str, list[Any]] = {"Arguments": [], MAIN: []}
    for parameter in parameters:
        if not _is_option(parameter):
            heading = "Arguments"
        elif parameter.required or rank(parameter) < len(main):
            heading = MAIN
        else:
            heading = getattr(parameter, "rich_help_panel", None) or _GENERAL
        if not getattr(parameter, "hidden", False):
            headed.setdefault(heading, []).append(parameter)
    headed[MAIN].sort(key=rank)
    headed[_GENERAL] = headed.pop(_GENERAL, [])
    return {heading: members for heading, members in headed.items() if members}


def usage_words(parameters: Sequence[Any]) -> list[str]:
    """The arguments come first, since an option with several values would swallow them."""
    arguments = [p for p in parameters if not _is_option(p)]
    words = [typed_form(p) if p.required else f"[{typed_form(p)}]" for p in arguments]
    required = [p for p in parameters if _is_option(p) and p.required]
    return [*words, *(f"{min(p.opts, key=len)} {p.metavar}" for p in required), "[OPTIONS]"]


def _filled(text: str, width: int, first: str = "", later: str = "") -> list[str]:
    return textwrap.wrap(
        text, width, initial_indent=first, subsequent_indent=later, break_on_hyphens=False
    )


def _entry_lines(entries: Sequence[Entry], width: int, indent: int) -> Iterator[str]:
    for term, text in entries:
        lead = f"  {term}  "
        if len(lead) > indent:
            yield from _filled(term, width, "  ", "    ")
            lead = ""
        yield from _filled(text, width, lead.ljust(indent), " " * indent)


def help_text(
    usage: str, about: str, headed: dict[str, list[Entry]], example: str, ending: str = ""
) -> str:
    width = max(min(shutil.get_terminal_size().columns, _WIDEST), _NARROWEST) - 1
    longest = max(len(term) for entries in headed.values() for term, _ in entries)
    indent = min(longest + 4, _TERM_WIDTH)
    blocks = [_filled(f"Usage: {usage}", width, later=" " * 7)]
    blocks += [_filled(" ".join(paragraph.split()), width) for paragraph in about.split("\n\n")]
    for heading, entries in headed.items():
        blocks.append([f"{heading}:", *_entry_lines(entries, width, indent)])
    blocks.append(_filled(ending, width))
    # Each line but the last ends in a backslash, so that the example can be pasted.
    blocks.append([" \\\n".join(_filled(example, width - 2, later="    "))])
    return "\n\n".join("\n".join(block) for block in blocks if block)


def entries_of(parameters: Sequence[Any]) -> list[Entry]:
    return [(typed_form(parameter), explanation(parameter)) for parameter in parameters]
