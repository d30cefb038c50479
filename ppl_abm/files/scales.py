"""Positions as metres: by a unit or a scale, a homography, or a map projection."""

import math
import os
import re
from fractions import Fraction
from itertools import chain, dropwhile
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ppl_abm.errors import InputError, warn
from ppl_abm.files.cells import (
    NUMBER,
    BadRows,
    is_number,
)
from ppl_abm.files.options import DEGREES, PIXELS, ReadOptions, parse_unit
from ppl_abm.files.projection import Projection
from ppl_abm.files.text import PathLike, read_text
from ppl_abm.limits import FARTHEST

UNSTATED = "unstated"  # the unit of a format that is as often in centimetres as in metres
Points = NDArray[np.float64]
EARTH, OFF_SITE = 6.371e6, 1e5  # metres: its radius, and how far a fix may be from the rest


class Scale:
    """Takes a file's positions to metres, the same whether they come all at once or one by one."""

    def __init__(self, stated: str | None, options: ReadOptions, name: str) -> None:
        given: Any = options.homography
        given = read_homography(given) if isinstance(given, str | os.PathLike) else given
        self.matrix = None if given is None else np.array(given, float)
        self.projection = Projection(options.crs) if options.crs else None
        self.facing: float | None = None
        self._site: Points | None = None
        self.unit = Fraction(1) if self.matrix is not None else _settle(stated, options.unit, name)
        self.said = "as the file states" if stated else "by default"
        if options.unit is not None:
            self.said = "by --unit"

    @property
    def understood(self) -> str:
        if self.matrix is not None:
            return "pixels, taken to metres by the homography"
        if self.unit == DEGREES:
            return f"longitude and latitude, as metres in {self.projection or 'their UTM zone'}"
        unit = "metres" if self.unit == 1 else f"{float(self.unit):g} m to the unit"
        return f"{unit}, {self.said}"

    @property
    def in_degrees(self) -> bool:
        return self.unit == DEGREES

    def wild(self, fixes: Points) -> NDArray[np.bool_]:
        """Which longitudes and latitudes `[n, 2]` are 0, 0, or far from most of the first given."""
        wild = np.asarray((fixes == 0).all(axis=1))
        lon, lat = np.radians(fixes.clip(-1e3, 1e3)).T
        # On the globe, so that a site may lie across the date line.
        places = np.column_stack(
            [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
        )
        on_earth = (np.abs(fixes) <= (180, 90)).all(axis=1) & ~wild
        if self._site is None:
            if on_earth.sum() <= (np.abs(fixes) > (180, 90)).any(axis=1).sum():
                return wild  # they are refused, as being no degrees
            usable = places[on_earth]
            self._site = usable[np.abs(usable - np.median(usable, axis=0)).sum(axis=1).argmin()]
        far = EARTH * np.linalg.norm(places - self._site, axis=1) > OFF_SITE
        return np.asarray((far | ~on_earth) & ~np.isnan(fixes).any(axis=1))

    def metres(self, points: Points) -> Points:
        """`[n, 2]`, with NaN where it was."""
        _refuse(np.abs(points) > 1e15, f"a coordinate is beyond {FARTHEST:g}")
        if self.matrix is not None:
            points = self._through_homography(points, self.matrix)
        elif not isinstance(self.unit, Fraction):
            points = self._projected(points)
        elif self.unit != 1:
            points = points * float(self.unit.numerator) / float(self.unit.denominator)
        _refuse(np.abs(points) > FARTHEST, f"a coordinate is beyond {FARTHEST:g}")
        return points

    def _through_homography(self, points: Points, matrix: Points) -> Points:
        mapped = points[:, :1] * matrix[:, 0] + points[:, 1:] * matrix[:, 1] + matrix[:, 2]
        depth = mapped[:, 2:]
        if self.facing is None and len(seen := depth[np.abs(depth) > 0]):
            self.facing = math.copysign(1, seen[0])
        cause = "this pixel and the first are on opposite sides of the homography's horizon"
        _refuse(depth * (self.facing or 1) <= 0, cause)
        return mapped[:, :2] / depth

    def _projected(self, points: Points) -> Points:
        _refuse(np.abs(points) > (180, 90), "not a longitude and a latitude; are they swapped?")
        if not len(seen := points[~np.isnan(points).any(axis=1)]):
            return points
        self.projection = self.projection or Projection.for_points(seen)
        return self.projection.to_metres(points)


def read_homography(path: PathLike) -> Points:
    """Nine numbers, row by row, as plain text, CSV or JSON. Lines with no digit are titles."""
    text = re.sub(r'(?m)^\s*#.*|"[^"]*"\s*:|^\w+\s*=', "", read_text(path))  # comments and keys
    text = re.sub(r"(?m)^[^0-9\n]*$", "", text.replace("\u2212", "-"))
    text = re.sub(r'[][{}"]', " ", text)
    cells = re.findall(r"[^\s,;|]+", text)
    if len(cells) > 9 and "." not in text and len(wider := re.findall(r"[^\s;|]+", text)) == 9:
        cells = [cell.replace(",", ".") for cell in wider]
    if len(cells) > 9:  # a title may hold a date or a number
        rows = [re.findall(r"[^\s,;|]+", line) for line in text.splitlines()]
        cells = list(chain(*dropwhile(lambda row: not all(map(is_number, row)) or not row, rows)))
    if other := [cell for cell in cells if not NUMBER.fullmatch(cell)]:
        raise InputError(f"{path}: '{other[0][:80]}' is not a number")
    if len(cells) != 9:
        raise InputError(f"{path}: a homography is 3 rows of 3 numbers, but this has {len(cells)}")
    matrix = np.array(cells, dtype=float).reshape(3, 3)
    if is_singular(matrix):
        raise InputError(f"{path}: this matrix has no inverse, so it is not a homography")
    return matrix


def is_singular(matrix: Points) -> bool:
    """To within rounding, whatever the units of its rows and columns."""
    if not ((np.abs(matrix) < 1e100).all() and matrix.any(0).all() and matrix.any(1).all()):
        return True
    matrix = matrix / np.abs(matrix).max(0)
    return bool(np.linalg.cond(matrix / np.abs(matrix).max(1, keepdims=True)) > 1e12)


def _settle(stated: str | None, given: str | float | None, name: str) -> Fraction | str:
    if stated == UNSTATED and given is None:
        raise InputError(
            f"{name}: the file does not state its unit, and PeTrack files come in both; "
            "give --unit cm or --unit m"
        )
    theirs = None if stated in (None, UNSTATED) else parse_unit(str(stated))
    unit = (theirs or Fraction(1)) if given is None else parse_unit(given)
    if unit == PIXELS:
        raise InputError(
            f"{name}: positions are in pixels; give metres to the pixel, as in --unit 0.05, or "
            "--homography FILE"
        )
    if theirs not in (None, PIXELS, unit):
        warn(f"{name} has its positions in {stated}; using --unit {given}")
    return unit


def _refuse(bad: NDArray[np.bool_], cause: str) -> None:
    if bad.any():
        raise BadRows(bad.any(axis=1), cause)
