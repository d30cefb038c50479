"""The names of a run folder's files, and the columns of its tables."""

from __future__ import annotations

from ppl_abm.readings.columns import KINDS

FORMAT_VERSION = 1
SPREAD = ("x", "y", "sd_x", "sd_y", "corr")
EXIT = ("exit", "exit_probability", "exit_x", "exit_y")
TABLES = {
    "estimates.csv": ("time", "id", "present", *SPREAD, *EXIT, "behaviour"),
    "forecasts.csv": ("time", "id", "horizon", *SPREAD),
    "occupancy.csv": ("time", "place", "mean", "low", "high"),
    "occupancy_forecasts.csv": ("time", "place", "horizon", "mean", "low", "high"),
    "arrival_forecasts.csv": ("time", "gate", "horizon", "mean", "low", "high"),
    "events.csv": ("time", "gate", "due", "state", "delay", "people"),
    "flows.csv": ("time", "gate", "direction", "mean", "low", "high"),
    "queues.csv": ("time", "gate", "people", "wait", "low", "high"),
    "walks.csv": ("time", "id", "entry", "exit", "entered", "seconds"),
    "crowding.csv": ("time", "place", "people", "chance_of_more"),
    "alerts.csv": ("time", "place", "state", "horizon", "capacity", "chance"),
    "choices.csv": ("time", "id", "choice", "option", "probability"),
    "links.csv": ("time", "id", "source", "source_id"),
    "inferred.csv": ("time", "id"),
    "sources.csv": ("time", "source", "state", "detection", "noise", "offset_x", "offset_y"),
    "smoothed.csv": ("time", "id", *SPREAD),
    "parameters.csv": ("time", "parameter", "mean", "sd", "low", "high"),
}
SOURCE_TABLES = ("links.csv", "inferred.csv", "sources.csv")
GATE_TABLES = ("arrival_forecasts.csv", "events.csv", "flows.csv", "queues.csv", "walks.csv")
LATER_TABLES = (*SOURCE_TABLES, *GATE_TABLES)  # than the first release
READING_COLUMNS = KINDS | {"sources": ("time", "source", "id", "x", "y", "count", "score")}
TEXT_COLUMNS = {
    "id",
    "exit",
    "behaviour",
    "place",
    "gate",
    "entry",
    "direction",
    "choice",
    "option",
    "sensor",
    "source",
    "source_id",
    "parameter",
    "state",
}
READINGS, PHONES, RECEIVED = "readings.csv", "phone_readings.csv", ".received"
SCENE, TREE, CHECKPOINT, REPORT = "run-scene.toml", "run.nc", "checkpoint.npz", "report.html"
RECORD, STATUS, LEARNED = "run.json", ".ppl-abm-status", "learned-scene.toml"
TIMETABLE = "run-timetable.csv"
LOCK = ".ppl-abm-lock"
ENDING = ".before-the-feed-ended.npz"  # a checkpoint
EARLIER = tuple(f".earlier-{number}.npz" for number in range(32))  # checkpoints
# The record is the last to be written and the first to go, so a folder that has it can be read.
FILES = (
    RECORD,
    CHECKPOINT,
    ENDING,
    *EARLIER,
    RECEIVED,
    STATUS,
    TREE,
    REPORT,
    READINGS,
    PHONES,
    TIMETABLE,
    *TABLES,
)
