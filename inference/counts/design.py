"""Where counters would tell the most, by the variances of the best linear estimate."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from inference.compiled import Array
from inference.contract import Sensor
from inference.counts.census import channel_numbers
from inference.counts.response import Response, noise_at

NUGGET = 1e-6  # so that an exact counter at an empty place has a variance to divide by


@dataclass
class View:
    """How the numbers at places vary together at one time, for choosing where to count.

    Each place has several numbers that a counter there would have read. The first is the number
    there now, which is to be estimated, and the others are from the past.
    """

    covariance: Array
    """Their covariance given the counters so far, `[places, numbers, places, numbers]`."""
    noise: Array
    """The variance of a counter's error for each, `[places, numbers]`."""

    @staticmethod
    def through(
        sensor: Sensor,
        channels: Sequence[str],
        covariance: Array,
        people: Array,
        spans: Array | float = 1,
    ) -> View:
        """A view with the errors of these `channels` of a sensor. `people`, `[places, numbers]`, is
        the mean of each number, which is a sum over `spans` readings."""
        noise = Response.of(sensor, 0.0).select(channel_numbers(sensor, channels)).relative_noise()
        errors = spans * noise_at(noise, (people / spans).T).T
        return View(covariance.reshape(2 * people.shape), errors)

    def errors(self) -> Array:
        """For a new counter at each place, the expected absolute error summed over all places."""
        variances = self.covariance[:, 0, :, 0].diagonal()
        explained = np.square(self._whiteners() @ self.covariance[..., 0]).sum(1)
        errors: Array = _absolute_error((variances - explained).clip(min=0)).sum(1)
        return errors

    def watch(self, place: int) -> None:
        """Condition the covariance, in place, on a counter at the place of this index."""
        gain = self._whiteners()[place] @ self.covariance[place].reshape(self.noise.shape[1], -1)
        self.covariance -= (gain.T @ gain).reshape(self.covariance.shape)

    def _whiteners(self) -> Array:
        places, numbers = self.noise.shape
        own = self.covariance[np.arange(places), :, np.arange(places)]
        noise = self.noise + NUGGET * (1 + own.diagonal(axis1=1, axis2=2))
        return np.linalg.inv(np.linalg.cholesky(own + noise[..., None] * np.eye(numbers)))


def best_places(views: Sequence[View]) -> Iterator[int]:
    """Yield places for counters, each chosen greedily to lower the error in `views` the most.

    It changes the views as it goes, so they cannot be used again.
    """
    taken = np.zeros(len(views[0].noise), bool)
    while not taken.all():
        place = int(np.where(taken, np.inf, sum(view.errors() for view in views)).argmin())
        yield place
        taken[place] = True
        for view in views:
            view.watch(place)


def _absolute_error(variance: Array) -> Array:
    """Of a whole number: twice its variance if it is mostly zero, and a Gaussian's if large."""
    error: Array = 2 * variance / np.sqrt(1 + 2 * np.pi * variance)
    return error
