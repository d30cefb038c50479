"""Reproduce a paper, or compare the methods. Each writes OUT/NAME/results.csv and its figures."""

from __future__ import annotations

import argparse
import sys
import traceback
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

from experiments.study import Study
from ppl_abm.errors import InputError, require_range
from ppl_abm.parallel.workers import Workers

EXPERIMENTS = ("malleson2020", "suchak2019", "clay2020", "clay2021", "lueck2019", "compare")
FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130


def parser() -> argparse.ArgumentParser:
    made = argparse.ArgumentParser(prog="python -m experiments", description=__doc__)
    add = made.add_argument
    add("name", choices=[*EXPERIMENTS, "all"])
    add("--quick", action="store_true", help="small settings, to see that everything runs")
    add("--out", type=Path, default=Path("results"), metavar="DIR", help="default: results")
    add("--repeats", type=int, metavar="N", help="trials of each setting")
    where = made.add_mutually_exclusive_group().add_argument
    where("--workers", type=int, metavar="N", help="default: one a core; 0 for this process")
    where("--scheduler", metavar="ADDRESS", help="a running Dask scheduler")
    return made


def succeeds(name: str, study: Study) -> bool:
    """One experiment's fault does not stop the next."""
    try:
        import_module(f"experiments.{name}").run(study)
    except InputError:
        raise
    except Exception:
        traceback.print_exc()
        return False
    return not study.failures


def main(arguments: Sequence[str] | None = None) -> int:
    given = parser().parse_args(arguments)
    failed = []
    try:
        require_range("repeats", given.repeats, 1)
        with Workers(given.workers, given.scheduler) as workers:
            for name in EXPERIMENTS if given.name == "all" else [given.name]:
                if not succeeds(name, Study(given.out / name, workers, given.quick, given.repeats)):
                    failed.append(name)
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        print("stopped; the same command goes on from the finished trials", file=sys.stderr)
        return INTERRUPTED
    if failed:
        print(f"failed: {', '.join(failed)}", file=sys.stderr)
    return FAILED if failed else 0


if __name__ == "__main__":
    sys.exit(main())
