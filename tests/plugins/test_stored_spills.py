"""A stored spill goes on with the priors, errors and filter that it began with."""

import shutil

import numpy as np
import pytest

import dafw
from stored_spill import FILES, SEED, dated, finished, plain

pytestmark = pytest.mark.filterwarnings("ignore::dafw.DafwWarning")  # eight members are too few


def assert_first_choices(scenario):
    priors, sampler = scenario.parameters, scenario.filter
    assert (priors["loss"].median, priors["loss"].factor, priors["loss"].upper) == (0.22, 2.25, None)
    assert (sampler.max_moves, sampler.oversampling, sampler.review) == (100, 1, None)
    assert type(priors["mass"]) in (dafw.LogNormal, dafw.Uniform)
    assert scenario.likelihood.level is None


@pytest.mark.parametrize("build", [plain, dated])
def test_a_released_checkpoint_resumes_twice(build, tmp_path):
    path = FILES / f"{build.__name__}.npz"
    earlier = dafw.Run.resume(build(), path).result()
    for samples in (5, 7):
        run = finished(dafw.Run.resume(build(samples), path))
        assert run.completed == samples
        assert_first_choices(run.scenario)
        path = tmp_path / f"{samples}.npz"
        run.save_checkpoint(path)
    np.testing.assert_array_equal(run.result().parameter_mass_mean[:2], earlier.parameter_mass_mean)


def test_a_released_result_resumes_twice(tmp_path):
    output, checkpoint = (shutil.copy(FILES / name, tmp_path) for name in ("plain.nc", "plain.npz"))
    for samples in (5, 7):
        run = finished(dafw.Run.resume(plain(samples), checkpoint))
        run.save_checkpoint(checkpoint)
        with dafw.run_experiment(plain(samples), [SEED], output=output, resume=True) as result:
            np.testing.assert_array_equal(result.parameter_mass_mean.squeeze(), run.result().parameter_mass_mean)


@pytest.mark.parametrize(
    ("build", "change", "named"),
    [
        (plain, {"mass": 1500}, "mass"),
        (plain, {"mass": dafw.LogNormal(median=1000, factor=2)}, "parameters.mass.factor"),
        (plain, {"discharge": [15, 19]}, "model.discharge"),
        (plain, {"members": 9}, "members"),
        (dated, {"mass": dafw.Uniform(lower=150, upper=350)}, "parameters.mass.lower"),
        (dated, {"epoch": "2024-05-24T00:30"}, "epoch"),
    ],
)
def test_a_changed_argument_is_refused_by_name(build, change, named):
    with pytest.raises(dafw.InputError, match=f"changed configuration.*{named}"):
        dafw.Run.resume(build(7, **change), FILES / f"{build.__name__}.npz")


@pytest.mark.parametrize(
    ("path", "value"), [("parameters.loss.factor", 4), ("parameters.mass.factor", 3), ("filter.max_moves", 9)]
)
def test_a_replaced_choice_is_refused_by_name(path, value):
    with pytest.raises(dafw.InputError, match=path):
        dafw.Run.resume(plain().replace({path: value}), FILES / "plain.npz")


@pytest.mark.parametrize("mass", [1000, 250, 30])
def test_a_new_run_keeps_its_prior_of_the_mass_whatever_later_samples_show(mass, tmp_path):
    first, later = plain(mass=mass), plain(7, mass=mass)
    assert (first.parameters["mass"] == later.parameters["mass"]) == (mass == 1000)
    finished(dafw.Run(first, SEED)).save_checkpoint(tmp_path / "run.npz")
    scenario = dafw.Run.resume(later, tmp_path / "run.npz").scenario
    assert scenario.parameters == first.parameters
    assert scenario.filter.oversampling == 4
    with pytest.raises(dafw.InputError, match="changed configuration"):
        dafw.Run.resume(plain(7, mass=dafw.LogNormal(median=mass, factor=1.2)), tmp_path / "run.npz")


def test_an_empty_subclass_of_a_prior_is_doubted_as_its_parent():
    class Same(dafw.LogNormal):
        pass

    class Doubled(dafw.LogNormal):
        def transform(self, normals):
            return 2 * super().transform(normals)

    parent, same, doubled = (
        plain(mass=kind(median=1000)).parameters["mass"] for kind in (dafw.LogNormal, Same, Doubled)
    )
    assert same == parent
    assert doubled.transform(np.zeros(1)) == pytest.approx(2000)
