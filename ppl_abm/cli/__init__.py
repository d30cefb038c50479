"""The `ppl-abm` command: a thin layer over the functions of `ppl_abm`."""

from ppl_abm.cli.entry import main as main
