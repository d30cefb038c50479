"""Pickles a call for a worker, with the user's own code inside."""

import sys
from typing import Any

from ppl_abm.files.users_code import is_users


def pickled(value: Any, same_files: bool) -> bytes:
    """Pickle a value with the user's code inside, so that a worker does not import its own copy.

    If that fails and the worker has the `same_files`, the code is left for it to import.
    """
    import cloudpickle

    try:
        return _with_code(value)
    except Exception:
        if not same_files:
            raise
    return bytes(cloudpickle.dumps(value))


def _with_code(value: Any) -> bytes:
    import cloudpickle

    already = cloudpickle.list_registry_pickle_by_value()
    names = [name for name in list(sys.modules) if name not in already and is_users(name)]
    modules = {sys.modules[n].__name__: sys.modules[n] for n in names if n != "__main__"}
    modules = {name: module for name, module in modules.items() if name in names}
    for module in modules.values():
        cloudpickle.register_pickle_by_value(module)
    try:
        return bytes(cloudpickle.dumps(value))
    finally:
        for module in modules.values():
            cloudpickle.unregister_pickle_by_value(module)
