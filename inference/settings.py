"""How a method's class declares a setting: its one default, and its range."""

import math
import operator
from collections.abc import Mapping
from dataclasses import field, fields
from typing import Any

BOUNDS = {"ge": "at least", "gt": "above", "le": "at most"}


def setting(
    default: Any,
    *,
    offered: Mapping[str, float] | None = None,
    option: str | None = None,
    kw_only: bool = False,
    **bounds: float,
) -> Any:
    """A dataclass field that a command line can offer. It finds these facts in `metadata`.

    Args:
        default: Its value unless another is given.
        offered: A narrower range for typed input, outside which a value is probably a slip.
        option: Its name on a command line, if that is not the field's.
        kw_only: As for `dataclasses.field`.
        bounds: The range in which the method works, as any of `ge`, `gt` and `le`.
    """
    facts = {"bounds": bounds, "offered": {**bounds, **(offered or {})}, "option": option}
    return field(default=default, kw_only=kw_only, metadata=facts)


class Configurable:
    """A dataclass that refuses a `setting` outside its bounds. None passes if it is the default."""

    def __post_init__(self: Any) -> None:
        for each in fields(self):
            value, bounds = getattr(self, each.name), each.metadata.get("bounds")
            if not bounds or (value is None and each.default is None):
                continue
            within = (getattr(operator, side)(value, bound) for side, bound in bounds.items())
            if value is None or not (all(within) and math.isfinite(value)):
                ends = [f"{BOUNDS[s]} {end:g}" for s, end in bounds.items() if math.isfinite(end)]
                allowed = " and ".join(ends) or "a finite number"
                raise ValueError(f"{each.name} must be {allowed}, not {value}")
