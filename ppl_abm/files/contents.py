"""Telling what a file is from its content, never from its name."""

import re
from contextlib import suppress
from pathlib import Path

from ppl_abm.errors import InputError
from ppl_abm.files.archives import is_archive, is_workbook
from ppl_abm.files.text import FENCE, PathLike, encoding_of

HEAD = 8192
SQLITE = b"SQLite format 3\0"
PARQUET = b"PAR1"
NOT_READ = {
    b"\x89HDF": "HDF5 or netCDF",
    b"CDF\x01": "netCDF",
    b"\xd0\xcf\x11\xe0": "Excel's older .xls, or a workbook with a password,",
    b"ARROW1": "Arrow (Feather)",
    b"Obj\x01": "Avro",
    b"\x93NUMPY": "NumPy's .npy",
    b"MATLAB": "MATLAB's .mat",
    b"#ROSBAG": "A ROS bag",
    b"\x89MCAP": "MCAP",
    b"%PDF": "PDF",
    b"\x80\x04\x95": "A Python pickle",
    b"\x80\x05\x95": "A Python pickle",
    b"\x00\x00\x27\x0a": "A shapefile",
    b"\x28\xb5\x2f\xfd": "Zstandard",
    b"7z\xbc\xaf": "7-Zip",
}
XML = {"gpx": "GPX", "kml": "KML", "fcd-export": "SUMO's FCD XML", "annotations": "CVAT's XML"}
XML |= {"TrainingCenterDatabase": "TCX", "html": "HTML", "osm": "OpenStreetMap's XML"}
SAVE_AS = "is not read; save it as CSV, with columns such as time,id,x,y or time,id,lon,lat"
GEOJSON = re.compile(r'"type"\s*:\s*"(Feature|(Multi)?Polygon|GeometryCollection)|"features"')
CELL = r'(.*?[,;|\t\r\n])?[ "]*{}[ "]*[,;|\t\r\n]'  # anywhere in a table
TEXTS = {
    "geojson": re.compile(r"(//.*\s+)*+\{\s*\""),
    "wkt": re.compile(
        r"(?i)(#.*\s+)*+[\"']?(SRID=\d+;)?((MULTI)?POLYGON|GEOMETRYCOLLECTION)\s*[ZM]*\s*(\(|EMPTY)"
    ),
    "dxf": re.compile(r"AutoCAD Binary DXF|(999\s*\n.*\n\s*)*0\s*\n\s*SECTION"),
    "graphml": re.compile(r"(?s)(?=<).*<graphml"),
    # Readings may have a column `ring` too, but they have more columns, and no ring `outline`.
    "rings": re.compile(
        rf"(?is)(?={CELL.format('ring')}){CELL.format('outline')}|\W?ring\W+x\W+y\W*[\r\n]"
    ),
}
PLANS = ("wkt", "geojson", "dxf", "rings")
NOT_READINGS = dict.fromkeys(PLANS, "a floor plan")
NOT_READINGS |= {"geojson": "JSON, such as a floor plan", "graphml": "roads"}


def content_of(data: bytes, name: object) -> str:
    """`archive`, `jupedsim`, `parquet`, `xlsx`, one of `TEXTS`, or else `table`."""
    if data.startswith(SQLITE):
        return "jupedsim"
    if data.startswith(PARQUET):
        return "parquet"
    if is_archive(data):
        return "xlsx" if is_workbook(data) else "archive"
    if re.match(rb"AC10\d\d\0", data):
        raise InputError(f"{name}: DWG is not read; save the drawing as DXF")
    for mark, kind in NOT_READ.items():
        if data.startswith(mark):
            raise InputError(f"{name}: {kind} {SAVE_AS}")
    text = data[:HEAD].decode(encoding_of(data), errors="ignore").lstrip("\ufeff \t\r\n")
    text = re.sub(rf"\A{FENCE}.*\s*", "", text)
    # A first line that ends at a brace, or that is longer than was seen, is a whole message.
    if re.match(
        r'((//|#).*\s+)*+\{ *".*(\} *,?\s*$|\Z)', text.replace("\r", "\n"), re.M
    ) and not GEOJSON.search(text):
        return "table"
    if (
        re.match(r'\{\s*[\r\n]\s*"', text)
        and not GEOJSON.search(text)
        and "coordinates" not in text
    ):
        return "table"  # messages, each printed over several lines
    return next((kind for kind, start in TEXTS.items() if start.match(text)), "table")


def refuse_xml(text: str, name: object) -> None:
    if re.match(r"\s*<(\?xml|!|[\w:-]+( +[\w:]+=|>\s*<))", text[:HEAD]):
        kind = next((kind for root, kind in XML.items() if f"<{root}" in text[:HEAD]), "XML")
        raise InputError(f"{name}: {kind} {SAVE_AS}")


def content_at(path: PathLike) -> str:
    """A pipe can be read only once, so it is taken for a table, as is what cannot be opened."""
    with suppress(OSError):
        if Path(path).is_file():
            with Path(path).open("rb") as file:
                return content_of(file.read(HEAD), path)
    return "table"
