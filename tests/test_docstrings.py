"""Every public class, function and method has a docstring, or overrides one that has."""

import inspect
from dataclasses import make_dataclass
from importlib import import_module

import inference
from tests.release.surface import PACKAGES, members


def written(value):
    """A dataclass or a named tuple with no docstring is given its signature as one."""
    text = value.__doc__ or ""
    return bool(text) and not text.startswith(f"{getattr(value, '__name__', '')}(")


def function_of(member):
    """The function behind a method or a property, or None for a field."""
    for holder in ("fget", "func", "__func__"):
        member = getattr(member, holder, member)
    return member if inspect.isfunction(member) else None


def undocumented(kind):
    bases = [base for base in kind.__mro__ if base.__module__.startswith(("inference", "ppl_abm"))]
    if hasattr(kind, "admit"):  # its five steps are described once, by the protocol
        bases.append(inference.Method)
    for name in members(kind):
        versions = [f for base in bases if (f := function_of(vars(base).get(name)))]
        if versions and not any(map(written, versions)):
            yield name


def test_every_public_definition_has_a_docstring():
    missing = []
    for module in map(import_module, PACKAGES):
        for name in module.__all__:
            value = getattr(module, name)
            if (inspect.isclass(value) or inspect.isfunction(value)) and not written(value):
                missing.append(f"{module.__name__}.{name}")
            if inspect.isclass(value):
                missing += [f"{module.__name__}.{name}.{each}" for each in undocumented(value)]
    assert not missing, f"no docstring: {missing}"


def test_a_missing_docstring_would_be_noticed(monkeypatch):
    monkeypatch.setattr(inference.Cloud.mean, "__doc__", None)
    assert list(undocumented(inference.Cloud)) == ["mean"]
    assert not written(make_dataclass("Bare", ["field"]))
