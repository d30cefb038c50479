"""What a program can rely on: public names with their arguments, and the commands' flags."""

import dataclasses
import inspect
from importlib import import_module

import typer.main

from ppl_abm.cli.commands import app

PACKAGES = ("inference", "ppl_abm", "ppl_abm.models", "ppl_abm.sensors", "ppl_abm.report")
PLAIN = (str, int, float, bool, type(None), tuple)


def arguments(function):
    """Each one's name, kind and default: "required", its text, or "some" if that is no literal."""

    def default(value):
        if value is inspect.Parameter.empty:
            return "required"
        return repr(value) if isinstance(value, PLAIN) else "some"

    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # a built-in
        return []
    return [[each.name, each.kind.name, default(each.default)] for each in parameters]


def members(kind):
    """Those that the project defines, and not a base class from a library."""
    own = [base for base in kind.__mro__ if base.__module__.startswith(("inference", "ppl_abm"))]
    names = {name for base in own for name in [*vars(base), *inspect.get_annotations(base)]}
    names |= {f.name for f in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    return sorted(name for name in names if not name.startswith("_"))


def names():
    found = {}
    for package in PACKAGES:
        module = import_module(package)
        for name in module.__all__:
            value = getattr(module, name)
            found[f"{package}.{name}"] = arguments(value) if callable(value) else []
            for member in members(value) if isinstance(value, type) else ():
                inner = getattr(value, member, None)
                found[f"{package}.{name}.{member}"] = arguments(inner) if callable(inner) else []
    return found


def homes():
    """The module that defines each public class and function, as a traceback or a pickle shows."""
    values = (
        getattr(module, name) for module in map(import_module, PACKAGES) for name in module.__all__
    )
    found = {
        (value.__module__, value.__name__)
        for value in values
        if inspect.isclass(value) or inspect.isfunction(value)
    }
    return sorted(
        f"{module}:{name}" for module, name in found if module.startswith(("inference", "ppl_abm"))
    )


def commands():
    """For each command, its flags and its positional arguments."""
    group = typer.main.get_command(app)
    return {
        name: [flag for parameter in command.params for flag in parameter.opts]
        for name, command in group.commands.items()
    }
