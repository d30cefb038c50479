"""A run's diagnostics, in plain words."""

from ppl_abm.report.checks.diagnosis import diagnose as diagnose
