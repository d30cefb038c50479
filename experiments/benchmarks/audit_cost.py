"""What audits add to the time of the demo, the tutorials and Grand Central, and if any warns."""

import re
import time
import warnings
from collections import Counter
from collections.abc import Callable
from contextlib import chdir, redirect_stdout
from functools import partial
from io import StringIO
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

import matplotlib

import ppl_abm
from experiments.real_data import NOISE, RealData
from experiments.tables import print_table
from inference import ApproximationWarning, Likelihood, run_step
from inference.filtering.auditing.auditor import Auditor
from inference.kalman import unscented
from inference.kalman.probes import Probes

TUTORIALS = sorted((Path(__file__).parents[2] / "docs/tutorials").glob("*.md"))


def measured(name: str, work: Callable[[], object]) -> list[str]:
    """The time in shadows and in probes, each over the time of all the rest, in one run."""
    seconds: dict[str, float] = dict.fromkeys(["shadows", "probes"], 0.0)
    depth, rows = Counter[str](), [0]

    def timed(part: str, function: Any, share: Callable[..., float] = lambda *_: 1.0) -> Any:
        def call(*arguments: Any) -> Any:
            began, outermost = time.process_time(), not depth.total()
            depth[part] += 1
            found = function(*arguments)
            depth[part] -= 1
            seconds[part] += (time.process_time() - began) * share(*arguments) * outermost
            if isinstance(found, Probes):
                rows[0] = len(found.rows.mean)
            return found

        return call

    step = timed("probes", run_step, lambda _, state, __: rows[0] / state.shape[0])
    with (
        TemporaryDirectory() as folder,
        chdir(folder),
        redirect_stdout(StringIO()),
        warnings.catch_warnings(record=True, action="always") as caught,
        patch.object(Auditor, "watch", timed("shadows", Auditor.watch)),
        patch.object(Likelihood, "audit", timed("shadows", Likelihood.audit)),
        patch.object(Probes, "of", timed("probes", Probes.of)),
        patch.object(Probes, "strains", timed("probes", Probes.strains)),
        patch.object(unscented, "run_step", step),
    ):
        began = time.process_time()
        work()
        rest = time.process_time() - began - sum(seconds.values())
    said = [str(each.message) for each in caught if each.category is ApproximationWarning]
    shares = [f"{part / rest:.1%}" for part in seconds.values()]
    return [name, f"{rest:.0f} s", *shares, "; ".join(said) or "None"]


def tutorial(page: Path) -> None:
    blocks = re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
    exec(re.sub(r"(?m)^%.*", "", "".join(blocks)), {"__name__": "tutorial"})


def main() -> None:
    data = RealData.from_arguments(__doc__)
    matplotlib.use("Agg")
    scene = ppl_abm.fit(data.train)

    def grand_central() -> None:
        ppl_abm.track(data.blur(data.test, Path("read.csv")), "run", scene=scene, noise=NOISE)

    works: dict[str, Callable[[], object]] = {"The demo": ppl_abm.demo}
    works |= {f"Tutorial `{page.name}`": partial(tutorial, page) for page in TUTORIALS}
    works["Tracking Grand Central, with no forecasts"] = grand_central
    titles = ["Work", "Without audits", "Shadows", "Probes", "Warnings"]
    print_table(titles, (measured(*each) for each in works.items()))


if __name__ == "__main__":
    main()
