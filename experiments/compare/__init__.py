"""Every method on the same simulated and real crowds."""

from experiments.compare.plan import run as run
