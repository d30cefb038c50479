"""Checks, for any method, of how well the run explains its readings."""

import numpy as np

from ppl_abm.readings.kinds import COUNTED
from ppl_abm.report.checks.findings import Check, Examined, advised, graded

CHECK_INPUTS = "Check the units, the sensor's settings and the scene"


def something_read(run: Examined) -> Check | None:
    if len(run.contents.readings) or len(run.contents.positions):
        return None
    harm, remedy = "this is the model alone, not an estimate", "Check the file of readings"
    return Check("Readings", "caution", "Nothing was read.", advised("caution", "", harm, remedy))


def sources(run: Examined) -> Check | None:
    if not (names := run.contents.sources):
        return None
    rows = run.contents.health
    # A feed keeps a place for counters, whether or not the site has any.
    sound = {
        *rows["source"][rows["state"] == "working"],
        *(n for n in names if names[n] in COUNTED),
    }
    sound -= {*rows["source"][rows["state"].isin(["silent", "disagrees"])]}
    if not (faulty := ", ".join(f"'{name}'" for name in names if name not in sound)):
        return Check("Sources", "good", "No source fell silent or disagreed.", "All were used.")
    harm, remedy = "less was seen than the scene promises", "The times are in sources.csv"
    finding = f"At some times these were silent, or disagreed with the others: {faulty}."
    return Check("Sources", "caution", finding, advised("caution", "", harm, remedy))


def replicates(run: Examined) -> Check | None:
    if not {"observed_data", "posterior_predictive"} <= run.groups.keys():
        return None
    read = run.groups["observed_data"]["reading"].to_numpy()
    replicates = run.groups["posterior_predictive"]["reading"].to_numpy()
    low, high = np.quantile(replicates, [0.05, 0.95], axis=(0, 1))
    if not len(inside := ((low <= read) & (read <= high))[np.isfinite(read)]):
        return None
    level = graded(1 - inside.mean(), 0.2, 0.4)
    # Runs that have no `miss` drew their replicates from a posterior that had seen the reading.
    forecast = "miss" in run.groups["observed_data"] or run.settings["method"] == "kriging"
    finding = (
        f"{inside.mean():.0%} of {len(inside):,} sampled values that were read lie within the "
        f"middle 90% of their {'one-step-ahead' if forecast else 'posterior'} replicates."
    )
    good = "The model predicts the readings."
    if not forecast:
        good = "The estimates fit the readings. They have seen them, so this is a lenient test."
    advice = advised(level, good, "the model does not predict the readings", CHECK_INPUTS)
    return Check("Fit to the readings", level, finding, advice)


def restarts(run: Examined) -> Check | None:
    restarts, rows = run.statistic("restarts", "People lost"), len(run.contents.readings)
    if restarts is None or not rows or run.contents.run.kind != "tracks":
        return None
    if run.settings.get("joint"):  # it never restarts anyone, so a zero would say nothing
        return None
    level = graded(restarts.sum() / rows, 0.01, 0.05)
    finding = (
        f"Someone was lost and started afresh {restarts.sum():,.0f} times in {rows:,} readings."
    )
    harm = "people move in ways that the model does not expect"
    advice = advised(level, "The filter kept up with people.", harm, CHECK_INPUTS)
    return Check("Lost people", level, finding, advice, restarts if restarts.any() else None)


def unexplained(run: Examined) -> Check | None:
    aside, rows = run.statistic("unexplained", "Counts set aside"), len(run.contents.readings)
    if aside is None or not rows:
        return None
    level = graded(aside.sum() / rows, 0, 0.05)
    finding = f"{aside.sum():,.0f} of {rows:,} counts were beyond what the model allows."
    remedy = "Look for a faulty counter, and check the scene and its [counters]"
    advice = advised(level, "Every count was used.", "the model cannot explain some counts", remedy)
    return Check("Unexplained counts", level, finding, advice, aside if aside.any() else None)


def evidence(run: Examined) -> Check | None:
    scores = run.statistic("log_evidence", "Log evidence of each reading time")
    if scores is None or not scores.any():
        return None
    finding = f"The log predictive density of the readings is {scores.sum():,.1f}."
    advice = "Alone it says nothing. On the same readings, a better model scores higher."
    if run.contents.run.kind == "tracks":
        advice += " ppl-abm compare ranks runs by it."
    return Check("Evidence", "note", finding, advice, scores)
