import numpy as np
import pytest
import scoringrules

import dafw
import dafw_scores as scores
import plain


@pytest.fixture
def sample():
    rng = np.random.default_rng(0)
    return dafw.Sample(rng.normal(size=(17, 5)).clip(0), rng.normal(size=5), rng.dirichlet(np.ones(17)))


def test_crps_of_three_members():
    assert scores.CRPS().score(dafw.Sample([0, 1, 3], 2)) == pytest.approx(2 / 3)
    assert scores.CRPS().score(dafw.Sample([0, 1, 3], 2, [0.5, 0.25, 0.25])) == pytest.approx(0.875)


def test_crps_agrees_with_scoringrules_and_the_double_sum(sample):
    expected = scoringrules.crps_ensemble(sample.target, sample.members.T, estimator="nrg", backend="numpy").mean()
    assert scores.CRPS().score(dafw.Sample(sample.members, sample.target)) == pytest.approx(expected, rel=1e-12)
    assert scores.CRPS().score(sample) == pytest.approx(plain.crps(sample.members, sample.weights, sample.target))


def test_weights_count_like_repeated_members(sample):
    copies = np.arange(17) % 4
    repeated = np.repeat(sample.members, copies, axis=0).T
    expected = scoringrules.crps_ensemble(sample.target, repeated, estimator="nrg", backend="numpy").mean()
    assert scores.CRPS().score(dafw.Sample(sample.members, sample.target, copies / copies.sum())) == pytest.approx(
        expected
    )


def test_scores_worked_out_on_paper():
    ring = dafw.Space.vector(2, periodic=True)
    sample = dafw.Sample([[0, 2], [4, -2]], [0, 0], [0.75, 0.25], space=ring, mass_errors=np.array([0.1, 0.3]))
    expected = {
        scores.RMSE: 1, scores.MemberRMSE: 2, scores.Spread: 3**0.5, scores.ESS: 1.6,
        scores.Minimum: -2, scores.MassDrift: 0.3, scores.TotalVariation: 6,
    }  # fmt: skip
    assert {metric: metric().score(sample) for metric in expected} == pytest.approx(expected)
