"""Keeps xarray from involving Dask when it writes a netCDF file."""

from __future__ import annotations

import sys
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any, cast

if TYPE_CHECKING:
    import xarray


def tree_bytes(tree: xarray.DataTree) -> bytes:
    # Beside a Dask cluster, xarray would ask it to lock the buffer, which only works for a path.
    dask = sys.modules.get("dask")
    with dask.config.set(scheduler="synchronous") if dask else nullcontext():
        return bytes(tree.to_netcdf(engine="h5netcdf"))


def hide_dask() -> None:
    """Spare xarray half a second of importing Dask, if the command line has this process alone."""
    if not {"ppl_abm.commands.track.command", "torch", "xarray"} & sys.modules.keys():
        sys.modules.setdefault("dask", cast(Any, None))
