"""Describes every command, argument and flag of `bestqos` and `bestqosd`.

Each program is started from its entry point and stopped as it begins to parse, so no module is named here.
"""

import argparse
import inspect
import json
from contextlib import suppress
from enum import Enum, EnumType
from importlib.metadata import distribution
from typing import get_args, get_type_hints

import typer

commands = {}


def choices(hint):
    kinds = [kind for kind in (hint, *get_args(hint)) if isinstance(kind, EnumType)]
    return [member.value for kind in kinds for member in kind] or None


def describe_typer(name, command, parent=None):
    context = command.context_class(command, parent=parent, **command.context_settings)
    parameters, position = {}, 0
    hints = get_type_hints(inspect.unwrap(command.callback)) if command.callback else {}
    for one in command.get_params(context):
        # Where the limits are kept depends on the version of typer.
        limits = getattr(one, "type", one)
        spellings = [*one.opts, *one.secondary_opts]
        if one.param_type_name == "argument":
            position += 1
            spellings = [f"argument {position}"]
        for spelling in spellings:
            parameters[spelling] = {
                "required": one.required,
                "values": 0 if getattr(one, "is_flag", False) else one.nargs,
                "repeats": one.multiple,
                "negates": spelling in one.secondary_opts,
                "default": one.default.value if isinstance(one.default, Enum) else one.default,
                "variable": one.envvar,
                "choices": choices(hints.get(one.name)),
                "least": getattr(limits, "min", None),
                "most": getattr(limits, "max", None),
            }
    commands[name] = parameters
    for word, child in getattr(command, "commands", {}).items():
        describe_typer(f"{name} {word}", child, context)


def intercept_typer(app):
    describe_typer(program, typer.main.get_command(app))
    raise SystemExit


def intercept_argparse(parser):
    commands[program] = {
        spelling: {"required": one.required, "values": one.nargs, "choices": one.choices}
        for one in parser._actions
        for spelling in one.option_strings or [one.dest]
    }
    raise SystemExit


typer.Typer.__call__ = intercept_typer
argparse.ArgumentParser.parse_args = intercept_argparse
for entry in distribution("bestqosd").entry_points.select(group="console_scripts"):
    program = entry.name
    with suppress(SystemExit):
        entry.load()()
print(json.dumps(commands, default=str))
