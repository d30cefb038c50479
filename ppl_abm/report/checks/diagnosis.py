"""A run's diagnostics in plain words. Each method gets only the measures that suit it."""

from ppl_abm.report.checks import audits, chains, filters, fit
from ppl_abm.report.checks.findings import Check, Examined
from ppl_abm.report.contents import AnyRun, contents_of

# Each gives None for a run that it does not suit.
CHECKS = (
    audits.approximations,
    fit.something_read,
    fit.sources,
    filters.weights,
    filters.tails,
    filters.survivors,
    filters.innovations,
    filters.surprises,
    filters.crowd_size,
    chains.mixing,
    chains.draws,
    chains.jumps,
    fit.unexplained,
    fit.restarts,
    fit.replicates,
    chains.agreement,
    filters.blind_spots,
    chains.acceptance,
    fit.evidence,
)


def diagnose(run: AnyRun) -> list[Check]:
    """The checks that apply to the run, each with its level, finding and advice."""
    contents = contents_of(run)
    groups = contents.run.to_datatree().children
    examined = Examined(contents, {name: group.to_dataset() for name, group in groups.items()})
    return [check for make in CHECKS if (check := make(examined))]
