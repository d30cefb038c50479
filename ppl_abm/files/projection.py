"""Longitude and latitude to metres, in one frame for all the files of a site."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ppl_abm.errors import InputError

if TYPE_CHECKING:
    import pyproj

WGS84 = "EPSG:4326"
UTM_NORTH, UTM_SOUTH = 32600, 32700


@dataclass(frozen=True)
class Projection:
    """A map in metres. Files of one site share a UTM zone, so they need not know of each other."""

    crs: str
    """A user may name it, for a site that lies across the edge of a zone."""

    def __post_init__(self) -> None:
        if not _in_true_metres(self.crs):
            cause = f"must be a map in true metres, such as EPSG:27700, not '{self.crs}'"
            raise InputError(f"--crs {cause}")

    @classmethod
    def for_points(cls, points: ArrayLike, source: str = WGS84) -> Projection:
        """The points' own system if it is in metres, or else the UTM zone that holds the first."""
        if _in_true_metres(source):
            return cls(source)
        first = np.asarray(points, dtype=float).reshape(-1, 2)[0]
        longitude, latitude = _transformer(source, WGS84).transform(*first)
        require_degrees(longitude, latitude)
        zone = math.floor((longitude + 180) / 6) % 60 + 1
        return cls(f"EPSG:{(UTM_NORTH if latitude >= 0 else UTM_SOUTH) + zone}")

    def to_metres(self, points: ArrayLike, source: str = WGS84) -> NDArray[np.float64]:
        """`[n, 2]` easting and northing, from longitude and latitude or another `source`."""
        x, y = np.asarray(points, dtype=float).reshape(-1, 2).T
        if source == WGS84:
            require_degrees(x, y)
        metres = np.column_stack(_transformer(source, self.crs).transform(x.tolist(), y.tolist()))
        metres[np.isnan(x) | np.isnan(y)] = math.nan
        if np.isinf(metres).any():
            raise InputError(f"some positions are too far from the rest to map in {self.crs}")
        return metres

    def __str__(self) -> str:
        return f"{parse_crs(self.crs).name} ({self.crs})"


def require_degrees(longitude: ArrayLike, latitude: ArrayLike) -> None:
    for name, values, most in (("longitude", longitude, 180), ("latitude", latitude, 90)):
        if len(beyond := np.extract(np.abs(values) > most, values)):
            raise InputError(f"{beyond[0]:g} is not a {name}, which is from -{most} to {most}")


def _in_true_metres(crs: str) -> bool:
    found = parse_crs(crs)
    # The metres of web maps are stretched, to double at 60 degrees north.
    stretched = "Pseudo-Mercator" in found.name or "World Mercator" in found.name
    return found.is_projected and found.axis_info[0].unit_conversion_factor == 1 and not stretched


@cache
def parse_crs(name: str) -> pyproj.CRS:
    import pyproj  # slow to import

    try:
        return pyproj.CRS.from_user_input(name)
    except pyproj.exceptions.CRSError:
        raise InputError(f"'{name}' is not a known coordinate system") from None


@cache
def _transformer(source: str, target: str) -> pyproj.Transformer:
    import pyproj

    return pyproj.Transformer.from_crs(parse_crs(source), parse_crs(target), always_xy=True)
