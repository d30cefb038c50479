"""Longitude and latitude to metres, in one frame for all the files of a site."""

from __future__ import annotations

import math
import re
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
MOST_STRETCH = 0.05  # national grids are true to a few parts in a thousand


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
        first = np.asarray(points, dtype=float).reshape(-1, 2)[0]
        if _in_true_metres(source) and _is_true(_stretch(source, *first.round(-4))):
            return cls(source)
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
        if len(placed := metres[~np.isnan(metres[:, 0])]):
            stretch = _stretch(self.crs, *np.median(placed, axis=0).round(-4))
            if not _is_true(stretch):
                cause = f"distances there would be {stretch:.2f} times their true length"
                raise InputError(f"--crs {self.crs} is not in true metres at this site: {cause}")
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
    names = f"{found.name} {getattr(found.coordinate_operation, 'method_name', '')}"
    stretched = re.search("Pseudo.Mercator|World.Mercator|Mercator.*Spher", names)
    return found.is_projected and found.axis_info[0].unit_conversion_factor == 1 and not stretched


def _is_true(stretch: float) -> bool:
    return not abs(math.log(stretch)) > MOST_STRETCH  # NaN: the point is off the map


@cache
def _stretch(crs: str, x: float, y: float) -> float:
    """The map's metres to a true one at a point, along whichever axis is worse."""
    import pyproj

    lon, lat = _transformer(crs, WGS84).transform([x, x + 100, x], [y, y, y + 100])
    lengths = pyproj.Geod(ellps="WGS84").inv([lon[0]] * 2, [lat[0]] * 2, lon[1:], lat[1:])[2]
    ratios = [100 / length if length > 0 else math.nan for length in lengths]
    return float(max(ratios, key=lambda ratio: abs(math.log(ratio))))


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
