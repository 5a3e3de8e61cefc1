"""A stored run is recognised by its settings, whatever becomes of the fields in which classes keep them."""

import shutil
from pathlib import Path

import attrs
import numpy as np
import pytest
import xarray as xr

import dafw
import stored_grids
from dafw._components import describe, migrated
from dafw._results.checkpoint_file import CheckpointFile
from helpers import PROJECT, random_walk

GRIDS = PROJECT / "tests" / "files" / "grids"
pytestmark = pytest.mark.filterwarnings("ignore::dafw.DafwWarning")
# The last two of the five values of rmse_heat that release 0.2.0 gives in an unbroken run.
RELEASED = {"descending": [0.7583668071, 0.6065409815]} | dict.fromkeys(
    ("curvilinear", "curvilinear_with_volumes"), [1.0302637158, 0.9179488519]
)


def saved(scenario, folder):
    run = dafw.Run(scenario)
    run.step()
    run.save_checkpoint(folder / "run.npz")
    return folder / "run.npz"


def still(state, start, stop):
    return state


def on(space):
    table = dafw.Observations(time=[1, 2], x=0.5, value=0, sigma=1, variable="a")
    return random_walk(model=dafw.FunctionModel(step=still, grid=space, initial_mean=0), observations=table)


@pytest.mark.parametrize("name", stored_grids.SCENARIOS)
def test_runs_on_a_space_from_a_dataset_go_on_as_their_release_would(name, tmp_path):
    scenario, old = stored_grids.SCENARIOS[name](stored_grids.LATER), xr.load_dataset(GRIDS / f"{name}.nc")
    run = dafw.Run.resume(scenario, GRIDS / f"{name}.npz")
    run.step(), run.step()
    path = shutil.copy(GRIDS / f"{name}.nc", tmp_path / "a.nc")
    with dafw.run_experiment(scenario, [stored_grids.SEED], output=path, resume=True) as continued:
        for result in (continued.squeeze(["case", "seed"], drop=True), run.result()):
            np.testing.assert_allclose(result.rmse_heat[3:], RELEASED[name], rtol=1e-8)
            for variable in ("state_heat", "truth_heat", "rmse_heat"):
                xr.testing.assert_equal(result[variable][:3], old[variable].squeeze(["case", "seed"], drop=True))


def test_a_space_of_the_first_version_that_has_changed_is_refused_by_name():
    other = stored_grids.curvilinear_with_volumes(stored_grids.LATER)
    with pytest.raises(dafw.InputError, match="model.grid.mesh.volumes was 1.0"):
        dafw.Run.resume(other, GRIDS / "curvilinear.npz")


def test_a_space_is_known_by_what_it_holds(tmp_path):
    even, variables = dafw.Axis("x", 100, 0, 1), [dafw.Variable("a", lower=-9)]
    path = saved(on(dafw.Space([even], variables=variables)), tmp_path)
    same = dafw.Axis.uneven("x", faces=np.arange(101) * 0.01)
    assert dafw.Run.resume(on(dafw.Space([same], variables=variables)), path).completed == 1
    faces = np.arange(101) * 0.01 + 1e-4 * (np.arange(101) == 70)
    for changed, difference in (
        (dafw.Space([dafw.Axis.uneven("x", faces=faces)], variables=variables), "a.places.x"),
        (dafw.Space([even], variables=["a"]), "a.lower was -9.0 and is now None"),
        (dafw.Space([even], variables=variables, mask=np.arange(100) == 3), "a.mask was None"),
        (dafw.Space([attrs.evolve(even, periodic=True)], variables=variables), "a.periodic"),
    ):
        with pytest.raises(dafw.InputError, match=f"model.grid.fields.{difference}"):
            dafw.Run.resume(on(changed), path)


def damping(**fields):
    """Versions of one class, with the same code and other fields."""

    class Damping(dafw.Filter):
        def analyse(self, forecast, problem, rng):
            return dafw.Analysis(forecast)

    return attrs.frozen(Damping, these=fields, kw_only=True)


@pytest.mark.parametrize("version", [1, 2])
def test_private_fields_may_change_and_settings_may_not(version, tmp_path):
    field = attrs.field
    before = damping(rate=field(default=1.0), _gain=field(default=1), _cache=field(factory=dict))
    after = damping(_rate=field(default=1.0), gain=field(default=1), _table=field(default=()), _sum=field(init=False))
    path = saved(random_walk(filter=before(rate=0.5, gain=2)), tmp_path)
    if version == 1:
        archive = CheckpointFile.read(path)
        settings = archive.header["scenario"]["settings"]
        del settings["description_version"]
        settings["filter"] |= {"_gain": settings["filter"].pop("gain"), "_cache": {}}
        archive.write(path)
    assert dafw.Run.resume(random_walk(filter=after(rate=0.5, gain=2)), path).completed == 1
    with pytest.raises(dafw.InputError, match="filter.rate was 0.5 and is now 0.7"):
        dafw.Run.resume(random_walk(filter=after(rate=0.7, gain=2)), path)
    with pytest.raises(dafw.InputError, match="filter.gain was 2 and is now 1"):
        dafw.Run.resume(random_walk(filter=after(rate=0.5)), path)
    with pytest.raises(dafw.InputError, match="filter.rate was 0.5"):
        dafw.Run.resume(random_walk(filter=after(gain=2)), path)


def test_a_space_of_the_first_release_is_migrated_inside_a_plain_component():
    class Plain(dafw.Component):
        def __init__(self):
            self.line = dafw.Space([dafw.Axis("x", 3)])

    axis = {"class": "dafw.Axis", "name": "x", "size": 3, "lower": 0.0, "upper": 1.0}
    axis |= {"periodic": False, "units": "1", "discrete": False}
    old = describe(Plain()) | {"line": {"class": "dafw.Space", "axes": [axis], "units": "1", "long_name": "state"}}
    assert migrated(old, Plain()) == describe(Plain()) | {"description_version": 2}


def test_a_newer_description_is_refused_by_its_version(tmp_path):
    archive = CheckpointFile.read(path := saved(random_walk(), tmp_path))
    archive.header["scenario"]["settings"]["description_version"] = 99
    archive.write(Path(path))
    with pytest.raises(dafw.InputError, match="described in version 99"):
        dafw.Run.resume(random_walk(), path)
