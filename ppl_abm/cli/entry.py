"""Runs a command, and turns bad input into a message and exit status 2."""

import atexit
import gc
import sys
import warnings

from inference import ApproximationWarning, ModelError
from ppl_abm.cli.commands import app
from ppl_abm.errors import InputError, InputWarning
from ppl_abm.limits import within_memory

BAD_INPUT = 2


def main(arguments: list[str] | None = None) -> None:
    # At the usual threshold, looking for cycles among torch's modules takes seconds of a run.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)  # and another second as the interpreter ends
    with warnings.catch_warnings():
        warnings.simplefilter("always", InputWarning)
        warnings.simplefilter("always", ApproximationWarning)
        warnings.showwarning = _show_warning
        try:
            with within_memory("use fewer --agents, --steps or --particles, or split the input"):
                app(arguments, prog_name="ppl-abm")
        except (InputError, ModelError, OSError) as error:
            print(f"error: {error}", file=sys.stderr)
            sys.exit(BAD_INPUT)


def _show_warning(message: Warning | str, *_details: object, **_named: object) -> None:
    print(f"warning: {message}", file=sys.stderr)
