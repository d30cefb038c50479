"""When a counter is taken to have stopped."""

import pytest

from inference.fusion.health import of_counter
from inference.fusion.source import SourceState


@pytest.mark.parametrize(
    ("reports", "now", "silent"),
    [
        ([0, 2, 4, 6], 11, False),
        ([0, 2, 4, 6], 13, True),
        ([0, 2], 14, False),
        ([0, 2], 30, True),
        ([0, 1, 5, 6], 26, False),
        ([0, 1, 5, 6], 60, True),
    ],
)
def test_a_counter_with_few_or_uneven_gaps_is_given_longer(reports, now, silent):
    state = SourceState(0.8)
    for time in reports:
        state.heard(time)
    assert of_counter(state, now, ()).silent == silent
