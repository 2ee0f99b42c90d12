"""The public interface as plain data. At a release, run this file and keep what it prints:

python -m tests.support.interface > tests/fixtures/interfaces/VERSION.json
"""

import inspect
import json
from typing import Literal, get_args, get_origin

import typer.main

import wuc_cli
from wuc_cli.cli.app import build_app

# Results are made by wuc alone, so their attributes are public and their constructors are not.
RESULT_ATTRIBUTES = {
    "Table": "columns rows column records provenance",
    "RdmSet": "name conditions regions distances matrices sigma_k arrays provenance",
    "Maps": "names volume affine clusters provenance hemispheres surface",
    "GroupResult": "models pairs subjects provenance effects regions",
}


def _choices(annotation):
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    return [choice for part in get_args(annotation) for choice in _choices(part)]


def _flags(command, function):
    flags, arguments, declared = {}, [], inspect.signature(function).parameters
    for option in command.params:
        facts = {
            "flag": bool(getattr(option, "is_flag", False)),
            "several": "list[" in str(declared[option.name].annotation),
            "default": repr(declared[option.name].default),
            "required": option.required,
            "choices": _choices(declared[option.name].annotation),
        }
        if option.opts[0].startswith("-"):
            flags |= dict.fromkeys(option.opts, facts)
        else:
            arguments.append(facts)
    return flags | {f"argument {place}": facts for place, facts in enumerate(arguments, 1)}


def _parameters(function):
    return {
        name: {
            "position": None if parameter.kind is parameter.KEYWORD_ONLY else place,
            "default": repr(parameter.default),
            "required": parameter.default is parameter.empty,
            "choices": _choices(parameter.annotation),
        }
        for place, (name, parameter) in enumerate(inspect.signature(function).parameters.items())
    }


def describe():
    """Each command's flags and each function's or class's parameters, with their facts."""
    app = build_app()
    commands = typer.main.get_command(app).commands
    interface = {
        f"wuc {command.name}": _flags(commands[command.name], command.callback)
        for command in app.registered_commands
    }
    for name in wuc_cli.__all__:
        public = getattr(wuc_cli, name)
        if name in RESULT_ATTRIBUTES:
            has = {*dir(public), *public.__dataclass_fields__}
            interface[name] = {key: {} for key in RESULT_ATTRIBUTES[name].split() if key in has}
        else:
            interface[name] = {} if name == "InputError" else _parameters(public)
    return interface


def as_json(interface):
    """One line a flag or parameter, so that a change is easy to read."""
    blocks = (
        f" {json.dumps(name)}: {{\n"
        + ",\n".join(f"  {json.dumps(key)}: {json.dumps(facts)}" for key, facts in parts.items())
        + "\n }"
        for name, parts in interface.items()
    )
    return "{\n" + ",\n".join(blocks) + "\n}"


if __name__ == "__main__":
    print(as_json(describe()))
