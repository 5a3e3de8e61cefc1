"""What goes in comes out: results, exports and pictures of states that were read from a Dataset."""

import shutil
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from matplotlib.path import Path

import dafw
from dafw import Space

pytestmark = pytest.mark.filterwarnings("ignore:.*lost the data")
EAST, NORTH = {"units": "degrees_east"}, {"units": "degrees_north"}


def pattern(lon, lat):
    return np.sin(np.radians(lon)) + lat / 10


def straight(lon, lat=(30.0, 20, 10, 0), order=("lat", "lon")):
    places = xr.Dataset(coords={"lon": ("lon", np.array(lon, float), EAST), "lat": ("lat", np.array(lat), NORTH)})
    return places.assign(heat=pattern(places.lon, places.lat).transpose(*order).drop_attrs(deep=False))


def wrapped():
    return straight([160, 170, -180, -170, -160], order=("lon", "lat"))


def repeated():
    return straight(np.arange(0, 361, 30))


def radians():
    given = straight([160, 170, 180, 190, 200])
    names = {"lon": "longitude", "lat": "latitude"}
    return given.assign_coords(
        {own: (own, np.radians(given[own].values), {"units": "radians", "standard_name": names[own]}) for own in names}
    )


def bounded():
    given = straight([160, 170, 180, 190, 200])
    given.lat.attrs["bounds"] = "edges"
    return given.assign(edges=(("lat", "side"), [[38.0, 28], [28, 12], [12, 3], [3, -1]]))


def ocean():
    """A turned grid across the date line, with land, sloping levels, a second grid and a single number."""
    row, column = np.mgrid[:5, :6]
    lon, lat = 170.0 + 4 * column + row, 2.0 + 4 * row - column
    on, depth = ("j", "i"), np.array([0.8, 0.5, 0.1])[:, None, None] * (20.0 + 30 * column)
    heat = np.where((row == 4) & (column == 0), np.nan, pattern(lon, lat) + 0 * depth) + np.c_[[2, 1, 0]][..., None]
    fields = {
        "heat": (("s", *on), heat, {"coordinates": "lon lat depth", "cell_measures": "area: area"}),
        "flow": (on, pattern(lon + 2, lat), {"coordinates": "lon_u lat_u"}),
        "wind": ((), 3.0),
        "area": (on, 2e11 + 1e9 * row, {"units": "m2"}),
    }
    places = {"lon": (on, (lon + 180) % 360 - 180, EAST), "lon_u": (on, lon + 2, EAST)}
    places |= {"lat": (on, lat, NORTH), "lat_u": (on, lat, NORTH), "s": [3.0, 2.0, 1.0]}
    return xr.Dataset(fields, places | {"depth": (("s", *on), depth, {"standard_name": "depth", "units": "m"})})


def mesh():
    """Nodes, and faces with three corners or four."""
    lon, lat = np.array([176.0, 186, 196, 176, 186, 196, 186]), np.array([0.0, 0, 0, 12, 12, 12, 20])
    corners = np.array([[0, 1, 4, 3], [1, 2, 5, -1], [1, 5, 4, -1], [3, 4, 6, -1], [4, 5, 6, -1]])
    middle = [np.array([own[face[face >= 0]].mean() for face in corners]) for own in (lon, lat)]
    topology = {"cf_role": "mesh_topology", "node_coordinates": "lon lat", "face_node_connectivity": "corners"}
    fields = {"heat": ("node", pattern(lon, lat)), "flow": ("face", pattern(*middle))}
    places = {"lon": ("node", lon, EAST), "lat": ("node", lat, NORTH)}
    places |= {"lonc": ("face", middle[0], EAST), "latc": ("face", middle[1], NORTH)}
    return xr.Dataset(fields | {"net": ((), 0, topology), "corners": (("face", "corner"), corners)}, places)


GRIDS = [wrapped, repeated, radians, bounded, ocean, mesh]


def unchanged(state, start, stop):
    return state


def model_of(given):
    space = Space.from_dataset(given, [name for name in ("heat", "flow", "wind") if name in given])
    return dafw.FunctionModel(step=unchanged, grid=space, initial_mean=given, initial_variance=1e-8)


def scenario(given, times=(1, 2), **settings):
    depth = {"z": 50} if "s" in given.dims else {}
    table = dafw.Observations.regular(list(times), x=-178, y=9, variable="heat", **depth)
    usual = {"truth": dafw.Twin(), "members": 3, "filter": "etkf", "likelihood": dafw.Gaussian(sigma=1)}
    return dafw.Scenario(model=model_of(given), observations=table, **usual | settings)


def titled(figure, start):
    return [axes for axes in figure.axes if axes.get_title().startswith(start)]


def shown(axes, x, y):
    """The value that is drawn at a place."""
    drawing, west = axes.collections[0], axes.get_xlim()[0]
    place = west + (x - west) % 360, y
    if hasattr(drawing, "get_coordinates"):
        corners = drawing.get_coordinates()
        return drawing.get_array()[corners[:, 0, 1].searchsorted(y) - 1, corners[0, :, 0].searchsorted(place[0]) - 1]
    (index,) = [number for number, path in enumerate(drawing.get_paths()) if Path(path.vertices).contains_point(place)]
    return drawing.get_array()[index]


@pytest.mark.parametrize("make", GRIDS)
def test_a_result_and_its_export_have_the_grid_of_the_dataset(make, command):
    given = make()
    run = scenario(given, metrics=["rmse"] if make is mesh else ["rmse", "total-variation"])
    dafw.run_experiment({"a": run}, output="a.nc").close()
    dafw.save(run.run(), "saved.nc")
    assert command("export", "a.nc", "-o", "one.nc")[0] == 0
    space = run.model.space
    for path in ("a.nc", "saved.nc", "one.nc"):
        stored = xr.load_dataset(path).isel(case=0, seed=0, time=0, member=0, missing_dims="ignore")
        back = Space.from_dataset(stored, [f"state_{name}" for name in space.slices])
        for name in space.slices:
            own, field = back.of(f"state_{name}"), stored[f"state_{name}"]
            assert field.dims == given[name].dims
            np.testing.assert_allclose(field, given[name], atol=1e-3)
            for dimension in given[name].indexes:
                np.testing.assert_array_equal(field[dimension], given[dimension])
            np.testing.assert_allclose(own.places, space.of(name).places)
            np.testing.assert_allclose(own.volumes, space.of(name).volumes)


@pytest.mark.skipif(not shutil.which("cdo"), reason="needs CDO")
@pytest.mark.parametrize(("make", "kind"), [(bounded, "lonlat"), (ocean, "curvilinear"), (mesh, "unstructured")])
def test_cdo_sees_the_grid_of_an_export(make, kind, command):
    dafw.save(scenario(make()).run(), "a.nc")
    command("export", "a.nc", "-o", "one.nc")
    words = ["cdo", "-s", "griddes", "-selname,state_heat_mean", "one.nc"]
    assert f"gridtype  = {kind}" in subprocess.run(words, capture_output=True, text=True, check=True).stdout


@pytest.mark.parametrize(
    ("make", "cell"),
    [(wrapped, (190, 10)), (repeated, (330, 20)), (radians, (190, 30)), (ocean, (184, 7)), (mesh, (186, 12))],
)
def test_a_map_has_each_value_and_observation_at_its_place(make, cell):
    figure = dafw.plot(scenario(make()).run(), variable="heat")
    (truth,), (spread,) = titled(figure, "truth"), titled(figure, "spread")
    middle_level = make is ocean  # it is the observed one
    assert shown(truth, cell[0] + 0.3, cell[1] + 0.4) == pytest.approx(pattern(*cell) + middle_level, abs=1e-3)
    assert truth.get_ylim()[0] < truth.get_ylim()[1]
    assert np.ptp(truth.get_xlim()) == pytest.approx(360) if make is repeated else np.ptp(truth.get_xlim()) < 51
    ((x, y),) = spread.lines[0].get_xydata()
    assert (x % 360, y) == (182, 9)
    assert spread.get_xlim()[0] < x < spread.get_xlim()[1]


def test_cells_reach_their_bounds_and_faces_their_corners():
    (axes,) = titled(dafw.plot(scenario(bounded()).run()), "truth")
    assert shown(axes, 170, 27) == pytest.approx(pattern(170, 20), abs=1e-3)
    (axes,) = titled(dafw.plot(scenario(mesh()).run(), variable="flow"), "truth")
    assert shown(axes, 185.9, 11.9) == pytest.approx(pattern(181, 6), abs=1e-3)


def test_a_depth_cuts_through_sloping_levels():
    result = scenario(ocean()).run()
    (axes,) = titled(dafw.plot(result, variable="heat", level=70), "truth")
    assert shown(axes, 180, 8) == pytest.approx(pattern(180, 8) + 2, abs=1e-3)  # at 64 m
    assert shown(axes, 188, 6) == pytest.approx(pattern(188, 6) + 1, abs=1e-3)  # at 70 m
    assert shown(axes, 172, 10) is np.ma.masked  # the sea is 20 m deep
    with pytest.raises(dafw.InputError, match="outside z"):
        dafw.plot(result, level=900)


def test_a_globe_of_curved_cells_has_no_gap_and_no_streak():
    row, column = np.mgrid[:8, :18]
    lon, lat, on = (73.0 + 20 * column + 2 * row + 180) % 360 - 180, 20.0 * row - 70, ("j", "i")
    given = xr.Dataset({"heat": (on, pattern(lon, lat))}, {"lon": (on, lon, EAST), "lat": (on, lat, NORTH)})
    (axes,) = titled(dafw.plot(scenario(given).run()), "truth")
    assert axes.get_xlim() == (-180, 180)
    for east in (-179.9, 179.9):
        assert shown(axes, east, 10) == pytest.approx(pattern(181, 10), abs=1e-3)


@pytest.mark.parametrize("keep", ["members", "summaries"])
def test_every_kind_of_picture_takes_a_state_of_unlike_fields(keep, tmp_path):
    result = scenario(ocean(), keep=keep, lag=1, leads=[1], metrics=["rmse", "crps", "rank-histogram"]).run()
    (series,) = [axes for axes in dafw.plot(result, variable="wind").axes if axes.get_ylabel() == "wind"]
    np.testing.assert_allclose(series.lines[0].get_xydata(), [[1, 3], [2, 3]], atol=1e-3)
    assert result.lead_truth_heat.dims == ("lead", "s", "j", "i")
    for kind in ("scores", "ranks", "diagnosis"):
        assert dafw.plot(result, kind=kind).axes[0].has_data()
    dafw.animate(result, tmp_path / "moving.gif")


def test_cases_whose_labels_run_opposite_ways_share_a_file_and_resume():
    def cases(times):
        down = bounded().assign(flow=bounded().heat)
        given = {"down": down, "up": down.isel(lat=slice(None, None, -1)), "turned": down.assign(flow=down.flow.T)}
        return {name: scenario(own, times, lag=1) for name, own in given.items()}

    dafw.run_experiment(cases([1]), seeds=range(2), output="a.nc").close()
    with dafw.run_experiment(cases([1, 2]), seeds=range(2), output="a.nc", resume=True) as resumed:
        whole = dafw.run_experiment(cases([1, 2]), seeds=range(2))
        for name in ("state_heat", "smoothed_state_heat", "truth_heat", "state_flow", "grid_bounds_lat"):
            xr.testing.assert_allclose(resumed[name], whole[name])
        assert resumed.lat.values.tolist() == [30, 20, 10, 0]
        for name in ("state_heat", "state_flow"):
            assert abs(resumed[name] - bounded().heat).max(skipna=False) < 1e-3


@pytest.mark.parametrize("make", [ocean, mesh])
def test_cases_on_curved_grids_resume_and_compare(make):
    def cases(times):
        return {"a": scenario(make(), times), "b": scenario(make(), times, keep="summaries")}

    dafw.run_experiment(cases([1]), seeds=range(2), output="a.nc").close()
    with dafw.run_experiment(cases([1, 2]), seeds=range(2), output="a.nc", resume=True) as resumed:
        xr.testing.assert_allclose(resumed, dafw.run_experiment(cases([1, 2]), seeds=range(2)))
        assert "b" in str(dafw.compare(resumed, "a", score="rmse_heat").case.values)


def test_cases_whose_second_grids_differ_are_refused():
    moved = ocean().assign_coords(lon_u=ocean().lon_u.copy(data=ocean().lon_u + 1))
    with pytest.raises(dafw.InputError, match="their meshes differ"):
        dafw.run_experiment({"a": scenario(ocean()), "b": scenario(moved)})


def test_a_truth_on_another_grid_is_read_at_the_models_cells():
    fine = straight(np.arange(150, 211, 2.0), np.arange(-10, 41.0))
    for given in (wrapped(), mesh().drop_vars("flow")):
        result = scenario(given, truth=model_of(fine)).run()
        np.testing.assert_allclose(result.truth_heat[-1], given.heat, atol=1e-3)


def test_a_truth_with_heights_serves_a_model_with_depths():
    def deep(levels, positive):
        z = xr.DataArray(levels, coords={"s": ("s", levels, {"units": "m", "positive": positive})})
        return wrapped().assign(heat=wrapped().heat + abs(z).drop_attrs(deep=False))

    given = deep([20.0, 60.0], "down")
    result = scenario(given, truth=model_of(deep([-90.0, -50.0, -5.0], "up"))).run()
    np.testing.assert_allclose(result.truth_heat[-1], given.heat, atol=1e-3)


def test_a_diagnosis_tells_apart_the_depths_of_one_mooring():
    model, depths = model_of(ocean()), np.tile([8.0, 64.0], 30)
    values = pattern(180, 8) + np.where(depths > 50, 5, 0)
    table = dafw.Observations(time=np.arange(60) // 2 + 1, x=180, y=8, z=depths, variable="heat", value=values, sigma=1)
    findings = dafw.diagnose(dafw.Scenario(model=model, observations=table, members=3, filter="etkf").run())
    (bias,) = [finding.message for finding in findings if finding.kind == "bias"]
    assert "z = 64 reads 3 above" in bias


def river():
    x = np.arange(20.0)[::-1]
    return xr.Dataset(
        {"heat": ("x", np.exp(-((x - 4) ** 2) / 4)), "wind": 3.0}, {"x": ("x", x, {"long_name": "reach"})}
    )


def test_a_descending_line_is_drawn_in_order_beside_a_single_number():
    table = dafw.Observations.regular([1, 2], x=[3, 3], variable=["heat", "wind"])
    settings = {"truth": dafw.Twin(), "members": 3, "likelihood": dafw.Gaussian(sigma=1), "leads": [1]}
    result = dafw.Scenario(model=model_of(river()), observations=table, filter="etkf", **settings).run()
    (axes,) = dafw.plot(result, kind="space-time", show="truth").axes[:1]
    assert shown(axes, 4, 1) == pytest.approx(1, abs=1e-3)
    figure = dafw.plot(result)
    assert len(titled(figure, "x = 3")) == 1
    (series,) = [axes for axes in figure.axes if axes.get_ylabel() == "wind"]
    assert series.lines[-1].get_xdata().tolist() == [1, 2]


def test_a_passage_on_a_descending_line_comes_from_upstream():
    def drift(state, start, stop):
        return {"heat": state.heat.copy(data=np.exp(-((state.x.values - 4 - stop) ** 2) / 4))}

    model = dafw.FunctionModel(step=drift, initial_mean=river()[["heat"]], initial_variance=1e-8)
    table = dafw.Observations(time=1, x=5, value=1, sigma=1)
    run = dafw.Run(dafw.Scenario(model=model, observations=table, members=3, filter="etkf"))
    run.step()
    np.testing.assert_allclose(dafw.passage(run, 12, 0.5, until=14).peak_time, 8, atol=0.05)


def test_a_program_runs_on_several_grids():
    command = [sys.executable, "-c", "import shutil, sys; shutil.copy(*sys.argv[1:])", "{input}", "{output}"]
    model = dafw.ProgramModel(
        command=command, grid=model_of(ocean()).space, initial_mean=ocean(), initial_variance=1e-8
    )
    result = scenario(ocean(), [1]).replace(model=model).run()
    for name in ("heat", "flow", "wind"):
        np.testing.assert_allclose(result[f"state_{name}"][0, 0], ocean()[name], atol=1e-3)


def test_a_mesh_with_levels_has_no_total_variation():
    given = mesh().assign(heat=mesh().heat.expand_dims(s=[10.0, 90.0])).drop_vars("flow")
    with pytest.raises(dafw.InputError, match="have no order"):
        scenario(given, metrics=["total-variation"]).run()
