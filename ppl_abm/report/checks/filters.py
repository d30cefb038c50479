"""Checks of filters: particles by their weights, and Gaussian forms by their innovations."""

import pandas as pd

from ppl_abm.report.checks.findings import Check, Examined, Level, advised, graded

FEWEST_EFFECTIVE = 20  # particles; with fewer, a mean is off by over a fifth of its spread
HEAVY_TAIL = 0.7
BUSIEST = 10  # times the scene's usual crowd


def weights(run: Examined) -> Check | None:
    whose = "the crowd" if run.settings.get("joint") else "the median person"
    if (sizes := run.statistic("ess", f"Effective particles of {whose}")) is None:
        return None
    least = max(run.settings.get("particles", 0) / 10, FEWEST_EFFECTIVE)
    level = graded(share := (sizes < least).mean(), 0.1, 0.5)
    finding = (
        f"Typically {sizes.median():.0f} particles carried the weight (ESS). "
        f"It was below {least:.0f} at {share:.0%} of the times."
    )
    remedy = "Drop --joint" if run.settings.get("joint") else "Raise --particles, or check --noise"
    harm = "too few particles fit the readings, so positions are rough and ellipses too small"
    advice = advised(level, "There were enough particles.", harm, remedy)
    return Check("Particle weights", level, finding, advice, sizes, least)


def tails(run: Examined) -> Check | None:
    if (tails := run.statistic("pareto_k", "Pareto k of the worst weights")) is None:
        return None
    share, joint = (tails > HEAVY_TAIL).mean(), run.settings.get("joint")
    finding = f"Pareto k was above {HEAVY_TAIL} at {share:.0%} of the times."
    level: Level = "good" if share <= 0.25 else "caution" if joint else "note"
    advice = advised(
        level,
        "Estimates seldom hung on a few particles.",
        "the estimates often hung on a few particles",
        "Drop --joint, or raise --particles",
    )
    if level == "note":
        advice = (
            "Somebody's estimate was often rough, as is usual in a crowd. "
            "Raise --particles if single people matter."
        )
    return Check("Weight tails", level, finding, advice, tails, HEAVY_TAIL)


def survivors(run: Examined) -> Check | None:
    if (kept := run.statistic("survivors", "Share of particles kept")) is None:
        return None
    level = graded(1 - kept.median(), 0.8, 0.95)
    finding = f"Resampling typically kept {kept.median():.0%} of the particles."
    harm = "the particles soon share one past, so exits and speeds look surer than they are"
    advice = advised(level, "The particles kept their variety.", harm, "Raise --particles")
    return Check("Surviving particles", level, finding, advice, kept, 0.2)


def innovations(run: Examined) -> Check | None:
    if (nis := run.statistic("nis", "Normalised innovation squared")) is None:
        return None
    return _misses("Prediction misses", nis, "Raise --noise or --jitter", "Lower --noise")


def surprises(run: Examined) -> Check | None:
    if (nis := run.statistic("surprise", "Normalised innovation squared of the counts")) is None:
        return None
    remedy = "Check the scene, and detection and false_alarms under [counters]"
    return _misses("Count misses", nis, remedy, remedy)


def _misses(name: str, nis: pd.Series, if_high: str, if_low: str) -> Check:
    finding = f"The misses of its predictions (NIS) averaged {nis.mean():.2f}, where 1 is right."
    level, harm, remedy = graded(nis.mean(), 1.5, 3), "it is overconfident", if_high
    if nis.mean() < 0.5:
        level, harm, remedy = "caution", "its uncertainty is wider than it need be", if_low
    advice = advised(level, "The stated uncertainty matches the misses.", harm, remedy)
    return Check(name, level, finding, advice, nis, 1)


def crowd_size(run: Examined) -> Check | None:
    if (busy := run.statistic("busy", "The crowd, over the scene's usual one")) is None:
        return None
    level = graded(busy.max(), BUSIEST / 2, BUSIEST)
    finding = f"At its largest, the crowd was {busy.max():.1f} times what the scene expects."
    remedy = (
        "Check that each count is of the people in a zone at one time, not of those who passed; "
        "then raise the scene's arrival_rate"
    )
    advice = advised(level, "The scene suits this crowd.", "the scene is of another crowd", remedy)
    return Check("Size of the crowd", level, finding, advice, busy, 1)


def blind_spots(run: Examined) -> Check | None:
    """What a method cannot do, however well it runs."""
    method, known = run.settings["method"], "known" in run.contents.run.record["inputs"]
    if method == "enkf" and run.contents.scene.gates and not known:
        finding = "The EnKF never learns an exit or a behaviour from the readings."
    elif method == "rjukf" and run.settings.get("joint"):
        finding = "The joint RJUKF reports one guess of each exit, with a probability of 1."
    else:
        return None
    harm, remedy = "exit chances and gate flows mean little", "Use the local smc or ukf for them"
    return Check("Exit chances", "caution", finding, advised("caution", "", harm, remedy))
