from itertools import islice

import numpy as np
import pytest

from inference.counts.design import View, best_places


def test_watching_is_gaussian_conditioning_and_errors_foresee_it():
    random = np.random.default_rng(0)
    root, noise = random.normal(size=(12, 20)) * 100, random.random((4, 3)) * 1e4
    prior = root @ root.T
    view = View(prior.reshape(4, 3, 4, 3).copy(), noise)
    view.watch(2)
    foreseen = view.errors()[0]
    view.watch(0)
    read = [6, 7, 8, 0, 1, 2]
    counts = prior[read][:, read] + np.diag(noise.ravel()[read])
    exact = prior - prior[:, read] @ np.linalg.solve(counts, prior[read])
    np.testing.assert_allclose(view.covariance.reshape(12, 12), exact, atol=1)
    # So large a variance has a Gaussian's mean absolute error.
    assert foreseen == pytest.approx(np.sqrt(2 / np.pi * exact.diagonal()[::3]).sum(), rel=1e-3)


def test_a_place_that_repeats_another_comes_late_and_an_empty_one_last():
    loadings = np.array([[0, 0], [3, 0], [2.9, 0], [0, 1.0]])
    view = View((loadings @ loadings.T).reshape(4, 1, 4, 1), np.full((4, 1), 0.01))
    assert list(islice(best_places([view]), 9)) == [1, 3, 2, 0]
