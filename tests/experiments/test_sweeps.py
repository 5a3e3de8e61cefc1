"""Sweeps: their labels, and what they must not change in silence."""

import pytest

import dafw
from dafw_kalman import LETKF
from helpers import shortened, twin

pytestmark = pytest.mark.filterwarnings("error::dafw.DafwWarning", "ignore:.*lost the data")


def small(**changes):
    return shortened(twin(members=8, **changes), 3)


def test_a_mapping_labels_the_swept_values():
    filters = {"narrow": LETKF(half_width=0.05), "wide": LETKF(half_width=0.4)}
    result = dafw.run_experiment(small(), sweep={"filter": filters})
    for label, chosen in filters.items():
        assert (result.crps.sel(filter=label).squeeze() == small(filter=chosen).run().crps).all()


@pytest.mark.parametrize("to_file", [False, True])
@pytest.mark.parametrize(
    ("path", "values", "message"),
    [
        ("model.limiter", ["koren", "upwind"], "truth of model_limiter=upwind is not that of model_limiter=koren"),
        ("model.noise.amplitude", [1, 2], "truth of model_noise_amplitude=2"),
        ("likelihood.sigma", [0.1, 0.2], "observations of likelihood_sigma=0.2"),
    ],
)
def test_a_sweep_that_changes_what_is_scored_against_warns_once(path, values, message, to_file, tmp_path):
    output = tmp_path / "sweep.nc" if to_file else None
    with pytest.warns(dafw.DafwWarning, match=message) as caught:
        dafw.run_experiment(small(truth=dafw.Twin()), sweep={"members": [4, 8], path: values}, output=output).close()
    assert len([item for item in caught if "is not" in str(item.message) or "are not" in str(item.message)]) == 1


def test_a_sweep_of_the_members_model_under_a_fixed_truth_is_fair():
    result = dafw.run_experiment(small(truth=twin().model), sweep={"model.limiter": ["koren", "upwind"]})
    assert (result.truth.diff("model_limiter") == 0).all()
