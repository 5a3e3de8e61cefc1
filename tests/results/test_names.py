"""A user's name works, or is refused before the model has run."""

import numpy as np
import pytest
import xarray as xr

import dafw

TABLE = dafw.Observations(time=[1, 2, 3], x=0.5, value=7, sigma=10)
UNSTORABLE = ["Q/A", "a ", "a\n", "n" * 300, "e\u0301"]


def never(*_, **__):
    pytest.fail("the model ran")


def scenario(step=lambda state, *_, **__: state, axis="x", parameter="p", dimension=None, normals=0, **settings):
    grid = dafw.Space([dafw.Axis(axis, 3, 0, 3)])
    model = dafw.FunctionModel(
        step=step, initial_mean=1, initial_variance=1, grid=grid, parameter_names=[parameter], normals=normals
    )
    prior = dafw.Normal(size=3, dimension=dimension) if dimension else dafw.Normal()
    return dafw.Scenario(
        model=model, parameters={parameter: prior}, observations=TABLE, members=3, filter="none", **settings
    )


def program(parameter, axis="x", size=None):
    grid = dafw.Space([dafw.Axis(axis, 3, 0, 3)])
    model = dafw.ProgramModel(
        command="cp {input} {output}", initial_mean=0, grid=grid, normals=2, parameter_names=[parameter]
    )
    return dafw.Scenario(model=model, parameters={parameter: dafw.Normal(size=size)}, observations=TABLE, members=2)


@pytest.mark.parametrize("name", ["x", "start", "stop", "state", "noise", "Q/A", " a", "a ", ""])
def test_a_program_refuses_a_parameter_that_its_input_cannot_hold(name):
    with pytest.raises(dafw.InputError, match=f"program's.*{name!r}"):
        program(name)


@pytest.mark.parametrize("axis", ["start", "normal", "p_index", "a/b"])
def test_a_program_refuses_such_an_axis(axis):
    with pytest.raises(dafw.InputError, match=f"program's.*{axis!r}"):
        program("p", axis, size=5)


@pytest.mark.parametrize("name", ["x", "start", "noise", "state"])
def test_a_function_gets_a_parameter_of_any_name_that_it_can_take(name):
    result = scenario(lambda values, first, last, **given: 0 * values + given[name], parameter=name).run()
    np.testing.assert_array_equal(result.state[-1, :, 0], result[f"parameter_{name}"][-1])


def test_a_function_refuses_a_parameter_that_could_not_reach_it():
    with pytest.raises(dafw.InputError, match="normals as `noise`"):
        scenario(parameter="noise", normals=1)
    with pytest.raises(dafw.InputError, match="'start' names both"):
        scenario(lambda state, start, stop, **given: state, parameter="start")


@pytest.mark.parametrize("role", ["axis", "dimension"])
@pytest.mark.parametrize("name", ["time", "member", "weight", "state", "configuration", "parameter_p", "spread"])
def test_a_name_that_the_result_needs_is_refused(role, name):
    with pytest.raises(dafw.InputError, match=repr(name)):
        scenario(never, **{role: name}).run()


def test_an_axis_cannot_replace_the_observed_values():
    with pytest.raises(dafw.InputError, match="observation_value"):
        scenario(never, axis="value").run()


@pytest.mark.parametrize("name", ["truth", "level", "state_mean", "rejected", "string7"])
def test_a_name_that_this_run_does_not_need_works(tmp_path, name):
    with dafw.run_experiment(scenario(axis=name), output=tmp_path / "result.nc") as result:
        assert result.state.dims[-1] == name
        np.testing.assert_array_equal(result[name], [0.5, 1.5, 2.5])


@pytest.mark.parametrize("role", ["axis", "dimension", "parameter"])
@pytest.mark.parametrize("name", UNSTORABLE, ids=range(len(UNSTORABLE)))
def test_a_name_that_netcdf_cannot_hold_is_refused_only_for_a_file(tmp_path, role, name):
    assert any(str(own).endswith(name) for own in dafw.run_experiment(scenario(**{role: name})).variables)
    with pytest.raises(dafw.InputError, match="netCDF file cannot hold"):
        dafw.run_experiment(scenario(never, **{role: name}), output=tmp_path / "result.nc")
    assert not list(tmp_path.iterdir())


def test_a_sweep_cannot_have_the_name_of_a_variable():
    cases = scenario(never, parameter="likelihood", truth=dafw.Twin()).replace(
        observations=dafw.Observations.regular([1, 2], x=[0.5]), likelihood=dafw.Gaussian(sigma=1)
    )
    with pytest.raises(dafw.InputError, match="'true_likelihood'.*sweep"):
        dafw.run_experiment(cases, sweep={"true_likelihood": {"wide": dafw.Gaussian(sigma=2)}})


def test_saving_refuses_a_name_until_it_is_changed(tmp_path):
    result = scenario(parameter="Q/A").run()
    with pytest.raises(dafw.InputError, match="'parameter_Q/A'.*slash"):
        dafw.save(result, tmp_path / "result.nc")
    dafw.save(result.rename({"parameter_Q/A": "parameter_QA"}), tmp_path / "result.nc")
    np.testing.assert_array_equal(xr.load_dataset(tmp_path / "result.nc").parameter_QA, result["parameter_Q/A"])
