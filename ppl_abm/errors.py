import math
import warnings


class InputError(ValueError):
    """A file or a setting that cannot be used. The message says where, and why."""


class InputWarning(UserWarning):
    """Input that was used, though not entirely or not quite as given."""


def warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)


def require_range(name: str, value: float | None, low: float, high: float = math.inf) -> None:
    """Refuse a setting outside `[low, high]`, or not finite. None means that it was not given."""
    if value is not None and not (low <= value <= high and math.isfinite(value)):
        allowed = f"at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
        raise InputError(f"{name} must be {allowed}, not {value:g}")


def lacking_extra(need: str, extra: str) -> InputError:
    """`need` says what needs which library. The package is not on PyPI."""
    return InputError(f"{need}: run pip install '.[{extra}]' in a clone of ppl-abm")
