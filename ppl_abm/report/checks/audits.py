"""What the filter's own audits found."""

from ppl_abm.report.checks.findings import Check, Examined
from ppl_abm.runs.run import approximation_warnings


def approximations(run: Examined) -> Check | None:
    if not (said := approximation_warnings(run.contents.run.folder)):
        return None
    advice = "Do not rely on this run: it is approximate beyond the errors that it states."
    return Check("Approximations", "bad", " ".join(said), advice)
