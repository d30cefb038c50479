"""Cleans each part of a feed as a file's rows are cleaned, with a cleaner for each source."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from ppl_abm.errors import InputError, warn
from ppl_abm.files.cells import Unsettled
from ppl_abm.files.options import ReadOptions
from ppl_abm.readings.batches import Batch
from ppl_abm.readings.choosing import NO_ID, Rule, passing
from ppl_abm.readings.cleaning import Cleaner
from ppl_abm.readings.clocks import YOUNG, Calendar, Stopwatch
from ppl_abm.readings.feeds.text import Lines
from ppl_abm.readings.formats.json_lines import by_kind, from_some_messages, parsed
from ppl_abm.readings.formats.sources import RawTable, by_source, from_some_rows
from ppl_abm.readings.kinds import POSITIONS, kind_of_layout
from ppl_abm.readings.layouts import FileLayout, message_layout, with_units_row
from ppl_abm.readings.local_time import GIVE_ZONE
from ppl_abm.readings.losses import MALFORMED, Losses
from ppl_abm.readings.messages import LONGEST_MESSAGE
from ppl_abm.readings.tables import LONGEST_LINE


class Parts:
    def __init__(self, layout: FileLayout, options: ReadOptions, losses: Losses) -> None:
        self.options, self._losses, self._name = options, losses, losses.name
        self.layouts, self.cleaners = {kind_of_layout(layout): layout}, dict[str, Cleaner]()
        self.only: str | None = None
        """The source of positions that name none, if readings are given by source."""
        self.clock: Stopwatch | Calendar | None = None
        """That of the first row, with which every source must agree."""
        self.latest = -float("inf")
        """Where an earlier feed's clock had come to."""
        self.untracked: Rule | None = None
        """The rule for ids, if the first rows had none."""

    def batches(self, lines: Lines) -> Iterator[tuple[str, Batch]]:
        """The clean rows of each source."""
        for kind, opened in self.tables(lines):
            if self.clock is None and len(opened.table.lines):
                self._losses.first_row = opened.table.lines[0]
            if self.untracked and passing(opened.table, self.untracked).any():
                cause = "ids have begun, but the first frames had none, so all rows are detections"
                warn(f"{self._name}, line {lines.first}: {cause}")
                self.untracked = None
            named = "source" in opened.layout.roles
            own = (self.only or "") if kind == POSITIONS else kind
            for source, part in (
                by_source(opened, self.options) if named else {own: opened}
            ).items():
                cleaner = self.cleaner(source, part.layout)
                batch = cleaner.rows(cleaner.chosen(part), part.layout, self.only is not None)
                if len(batch) and self._agrees(cleaner, batch):
                    yield source, batch

    def cleaner(self, source: str, layout: FileLayout) -> Cleaner:
        if source not in self.cleaners:
            self.cleaners[source] = Cleaner(layout, self.options.of_source(source), self._name)
            self.cleaners[source].latest = self.latest
        return self.cleaners[source]

    def tables(self, lines: Lines) -> Iterator[tuple[str, RawTable]]:
        """The rows of each kind, as text."""
        (kind, layout), *_ = self.layouts.items()
        texts, first = self._lines_of_text(lines, layout), lines.first
        if layout.format != "jsonl":
            if 0 <= (below := layout.dialect.start + 1 - first) < len(texts) and not self.clock:
                where = f"{self._name}, line {first + below}"
                layout = self.layouts[kind] = with_units_row(layout, texts[below], where) or layout
            above = max(0, layout.dialect.start + 1 - first)
            if texts[above:]:
                yield kind, from_some_rows(texts[above:], first + above, layout, self._losses)
            return
        numbered = (each for each in enumerate(texts, first) if each[0] > layout.dialect.start)
        found = by_kind(parsed(numbered, self._name, self._losses), self.layouts, self.options)
        for kind, messages in found.items():
            try:
                if kind not in self.layouts and self.only is None:
                    advice = "to use several kinds, name the source of positions under [sources]"
                    raise InputError(f"is a message of {kind}, unlike the first; {advice}")
                own = self.layouts.get(kind) or message_layout(
                    (message for _, message in messages), self.options, self._name
                ).ruled(self.options, self._name)
                opened = from_some_messages(messages, own, self.options, self._losses)
            except InputError as error:
                self._losses.add(MALFORMED, messages[0][0], error, len(messages))
                continue
            self.layouts[kind] = opened.layout
            yield kind, opened

    def without_ids(self) -> None:
        layout = self.layouts[POSITIONS]
        self.untracked = next(rule for rule in layout.rules if rule.mark and rule.values == NO_ID)
        self.layouts[POSITIONS] = replace(layout.without_ids(), also=(self.untracked.column,))

    def _lines_of_text(self, lines: Lines, layout: FileLayout) -> list[str]:
        longest = LONGEST_MESSAGE if layout.format == "jsonl" else LONGEST_LINE
        texts = lines.texts
        if "\0" in "".join(texts) or max(map(len, texts)) > longest:
            texts = [*texts]
            for at in (at for at, text in enumerate(texts) if len(text) > longest or "\0" in text):
                self._losses.add(MALFORMED, lines.first + at, "is not a line of text")
                texts[at] = ""
        return texts

    def _agrees(self, cleaner: Cleaner, batch: Batch) -> bool:
        self.clock = self.clock or cleaner.clock
        forms = [getattr(clock, "form", None) for clock in (self.clock, cleaner.clock)]
        if forms[0] != forms[1]:
            why = (
                f"only some state their zone; {GIVE_ZONE}" if all(forms) else "only some have dates"
            )
            cause = Unsettled(f"the sources are not on one clock, since {why}", YOUNG)
            self._losses.add(MALFORMED, int(batch.places[0]), cause, len(batch))
        return forms[0] == forms[1]
