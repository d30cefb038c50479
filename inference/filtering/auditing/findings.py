"""What a failed audit says: the cause, the site, the time, and what to try."""

from inference.errors import Approximation
from inference.method import Problem

NORMAL, LOCALITY, CAP, PARTICLES = "normal belief", "locality", "hypotheses", "too few particles"
SWINGS, UNCHECKED = "swings", "audit"
WORDS = {
    NORMAL: (
        "a normal belief does not suit {model}: in '{site}' it is {size:.1f} standard deviations "
        "from a particle filter's. Use SMC"
    ),
    LOCALITY: (
        "the agents of {model} depend on each other too strongly to be filtered one by one "
        "(locality): in '{site}' that is {size:.1f} standard deviations from filtering them in "
        "blocks, and it biases the evidence. Name their groups in `together`, or use a joint filter"
    ),
    CAP: (
        "{size:.0%} of the weight of {model}'s discrete values does not fit in the UKF's '{site}', "
        "so its chances and evidence are noisy. Raise that setting, or use SMC"
    ),
    SWINGS: (
        "the chances of {model}'s fixed attribute '{site}' are too sure: later readings keep "
        "overturning them. The filter follows this model too roughly to tell the values apart, or "
        "the model does not suit the readings. Use fewer values, more noise, or another method"
    ),
    PARTICLES: (
        "there are too few '{site}' for {model}: {size:.0%} of the estimates rest on a handful of "
        "them. Check the sensor's noise, and then use more particles, a guide, or the local UKF"
    ),
}
OUTNUMBERED = (
    "there are too few particles for {model}: with '{site}', its fixed attributes have {size:.0f} "
    "combinations, so the true one may never be drawn. Use many more particles, or the UKF"
)
THINNED = (
    "there are too few particles for {model}: resampling has thinned the fixed attribute '{site}', "
    "whose estimates are now off by about {size:.1f} standard deviations, and too sure. Use more "
    "particles or chains, or the UKF"
)


def unchecked(problem: Problem, time: float | None, error: Exception) -> Approximation:
    model, when = type(problem.model).__name__, "" if time is None else f"at time {time:.10g}, "
    said = f"the filter's shortcuts could not be checked on {model}, so compare another method"
    return Approximation(UNCHECKED, model, time, f"{when}{said}. The audit stopped at: {error}")


def finding(cause: str, problem: Problem, site: str, time: float, size: float) -> Approximation:
    words = WORDS[cause]
    if cause == PARTICLES and (attribute := problem.structure.latents.get(site)):
        words = OUTNUMBERED if attribute.discrete else THINNED
    said = words.format(model=type(problem.model).__name__, site=site, size=size)
    return Approximation(cause, site, time, f"at time {time:.10g}, {said}")
