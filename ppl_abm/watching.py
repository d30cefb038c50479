"""Putting counters into a scene."""

from __future__ import annotations

from collections.abc import Iterable

from ppl_abm.scene import CounterSettings, Scene


def watched_at(scene: Scene, places: Iterable[str]) -> Scene:
    """With these counters and no others, each named after its place."""
    named = {"places": {place: place for place in places}}
    counters = (scene.counters or CounterSettings()).model_copy(update=named)
    return scene.model_copy(update={"counters": counters})
