"""The names, arguments, flags and keys that the hcopt on the path offers, as plain JSON values."""

import argparse
import contextlib
import dataclasses
import inspect
import typing
from pathlib import Path
from unittest import mock

import hcopt
from hcopt import cli, examples, readers
from hcopt.readers.settings import SECTIONS


def public_objects():
    named = {name: getattr(hcopt, name) for name in hcopt.__all__}
    return named | {f"readers.{name}": getattr(readers, name) for name in ("read_study", "write_study")}


def surface():
    objects = public_objects()
    classes = {name: each for name, each in objects.items() if inspect.isclass(each)}
    functions = {name: each for name, each in objects.items() if name not in classes}
    for name, each in classes.items():
        own = {key: value for key, value in vars(each).items() if inspect.isfunction(value) and key[0] != "_"}
        functions |= {f"{name}.{key}": value for key, value in own.items()}
    return {
        "functions": {name: _parameters(function) for name, function in functions.items()},
        "classes": {name: _members(each) for name, each in classes.items()},
        "commands": _commands(),
        "study_keys": {".".join(section): sorted(keys.model_fields) for section, keys in SECTIONS.items()},
        "examples": sorted(path.stem for path in Path(examples.__file__).parent.glob("*.toml")),
    }


def _parameters(function):
    """By name: its position or "keyword", and its default."""
    return {
        name: [
            "keyword" if each.kind is each.KEYWORD_ONLY else position,
            "required" if each.default is each.empty else repr(each.default),
        ]
        for position, (name, each) in enumerate(inspect.signature(function).parameters.items())
    }


def _members(cls):
    fields = [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    return {
        "bases": [base.__name__ for base in cls.__mro__[1:-1]],
        "fields": fields,
        "attributes": sorted(name for name in {*vars(cls), *typing.get_type_hints(cls)} if name[0] != "_"),
    }


def _commands():
    """By command and flag: how many values it takes, whether it is required, its default and its choices."""
    with (
        mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True, side_effect=SystemExit) as parse,
        contextlib.suppress(SystemExit),
    ):
        cli.main([])
    (commands,) = parse.call_args.args[0]._subparsers._group_actions
    return {
        name: {
            (action.option_strings or [action.dest])[-1]: {
                "usage": [action.nargs, action.required, action.default],
                "choices": list(action.choices or ()),
            }
            for action in parser._actions
            if action.dest != "help"
        }
        for name, parser in commands.choices.items()
    }
