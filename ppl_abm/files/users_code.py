"""Tells the user's own code from libraries, and hashes it so that a change can be noticed."""

import hashlib
import site
import sys
import sysconfig
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

SENT: dict[Path, bytes] = {}
"""On a worker, the caller's text of each file that a call names as `file.py:Name`."""


def users_files(*given: object) -> list[Path]:
    """The file of each model or method that was given as `file.py:Name`."""
    files = (Path(each.rpartition(":")[0]) for each in given if isinstance(each, str))
    return [file for file in files if file.suffix == ".py" and file.is_file()]


def fill_in(instance: object, **values: Any) -> None:
    """Set each attribute, unless a class from outside this project has set it for the instance."""
    ours = ("ppl_abm.", "inference.")
    theirs = [kind for kind in type(instance).__mro__ if not kind.__module__.startswith(ours)]
    vars(instance).update(
        {n: v for n, v in values.items() if all(n not in vars(k) for k in theirs)}
    )


def is_users(module: str | None) -> bool:
    """Whether a module is the user's: not Python's, not installed, and not part of this project."""
    if module is None or module == "__main__" or module not in sys.modules:
        return module is not None
    file = getattr(sys.modules[module], "__dict__", {}).get("__file__")
    return isinstance(file, str) and _is_users_file(file, module.partition(".")[0])


@cache
def _is_users_file(file: str, package: str) -> bool:
    if not Path(file).is_file():
        return False  # some of torch's modules only pretend to have one
    path = Path(file).resolve()
    homes = [*site.getsitepackages(), sysconfig.get_path("stdlib")]
    homes.append(str(Path(__file__).parents[2] / package))
    installed = {"site-packages", "dist-packages"} & set(path.parts)
    return not installed and not any(path.is_relative_to(Path(h).resolve()) for h in homes)


def content_hash(values: Iterable[Any]) -> str:
    """A hash of these values and all that they refer to, including the user's classes and code.

    It hashes the loaded code and not files, since a class in a notebook has no file.
    """
    found, seen, waiting = hashlib.sha256(), {}, list(values)
    while waiting:
        value = waiting.pop()
        if isinstance(value, str | bytes | int | float | complex | np.generic | Path | None):
            found.update(repr(value).encode())
        # Whether equal constants are one object depends on how their module was loaded.
        elif isinstance(value, tuple | frozenset) or id(value) not in seen:
            seen[id(value)] = value  # held, so that its id is not used again
            with suppress(Exception):  # a user's object may fail at being looked into
                waiting.extend(_parts(value))
    return found.hexdigest()


def _parts(value: Any) -> Iterator[Any]:
    if isinstance(value, type):
        yield value.__qualname__
        if is_users(value.__module__):
            yield from (value.__bases__, _public(vars(value)))
    elif isinstance(value, FunctionType):
        yield value.__qualname__
        for cell in value.__closure__ or ():
            with suppress(ValueError):  # not yet filled
                yield cell.cell_contents
        if is_users(value.__module__):
            used = {n: value.__globals__.get(n) for n in sorted(_names(value.__code__))}
            yield from (value.__code__, value.__defaults__, value.__kwdefaults__, _public(used))
    elif isinstance(value, CodeType):
        yield from (value.co_code, value.co_consts, value.co_names)
    elif isinstance(value, ModuleType):
        yield _public(vars(value)) if is_users(value.__name__) else value.__name__
    elif isinstance(value, dict):
        yield from value.items()
    elif isinstance(value, list | tuple):
        yield from (len(value), *value)
    elif isinstance(value, set | frozenset):
        yield from sorted(value, key=repr)
    elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
        yield from (value.shape, hashlib.sha256(value.tobytes()).digest())
    elif hasattr(type(value), "detach") and hasattr(type(value), "numpy"):
        yield value.detach().cpu().numpy()
    elif hasattr(type(value), "tolist"):  # a column, or an array of objects
        yield repr(value.tolist())
    elif hasattr(type(value), "to_csv"):
        yield value.to_csv()
    elif isinstance(value, partial):
        yield from (value.func, value.args, value.keywords)
    elif isinstance(value, property):
        yield value.fget
    elif inner := getattr(value, "__func__", None) or getattr(value, "__wrapped__", None):
        yield inner
    else:
        slots = {name: getattr(value, name, None) for name in getattr(value, "__slots__", ())}
        yield from (type(value), _public(slots), _public(getattr(value, "__dict__", {})))


def _public(names: Mapping[str, Any]) -> dict[str, Any]:
    """The names without Python's own metadata, such as the line at which a class is defined."""
    return {
        name: value
        for name, value in names.items()
        if not name.startswith("__") or isinstance(value, FunctionType)
    }


def _names(code: CodeType) -> set[str]:
    inner = (_names(each) for each in code.co_consts if isinstance(each, CodeType))
    return set(code.co_names).union(*inner)
