"""Grids as real models write them: curvilinear, staggered, unstructured, and with levels that differ by column."""

import pickle

import numpy as np
import pytest
import xarray as xr

import dafw
import grids
from dafw import Space, Variable
from dafw_kalman import LETKF, Conservative
from grids import EAST, GLOBE, NORTH, gauges
from helpers import SHARED, needs_shared

pytestmark = pytest.mark.filterwarnings("error::dafw.DafwWarning")


def still(space, data, **changes):
    model = dafw.FunctionModel(step=lambda state, start, stop: state, grid=space, initial_mean=data, initial_variance=1)
    return dafw.Scenario(model=model, members=6, **changes)


@pytest.mark.parametrize("formula", [True, False])
@pytest.mark.parametrize("name", ["temp", "u", "v"])
def test_a_linear_field_is_read_exactly_on_staggered_steep_levels_across_the_date_line(name, formula):
    data = grids.roms(formula)
    space = Space.from_dataset(data, ["zeta", "temp", "u", "v"])
    x, y, z = (
        np.array([179.2, 180.0, 180.9, 176.3]),
        np.array([-37.3, -36.1, -38.0, -37.0]),
        np.array([-300, -80, -500, -40]),
    )
    np.testing.assert_allclose(
        gauges(space, data, name, x=x - 360 * (x > 180), y=y, z=z), x + 2 * y + z / 100, atol=1e-9
    )
    assert space.of(name).size == np.count_nonzero(data[name])
    for place, reason in (
        ((170.9, -37, -10), "on land"),
        ((179, -37, -2000), "above or below"),
        ((190, -37, -9), "off the grid"),
    ):
        with pytest.raises(dafw.InputError, match=reason):
            gauges(space, data, name, **dict(zip("xyz", place, strict=True)))


def test_volumes_reach_from_the_floor_to_the_surface_and_a_surface_needs_no_depth():
    data = grids.roms()
    space = Space.from_dataset(data, ["zeta", "temp"])
    heights = space.of("zeta").on_grid(space.of("zeta").volumes) * (data.h + data.zeta)
    assert space.of("temp").volumes.sum() == pytest.approx(heights.sum().item())
    np.testing.assert_allclose(gauges(space, data, "zeta", x=[176.9] * 2, y=-36.7, z=[np.nan, -9999]), 0.3)
    assert space.shape == (
        5,
        6,
        7,
    ) and "ocean_s_coordinate_g2, in m, positive up; 180 of 210 cells wet, by mask_rho" in repr(space)
    assert pickle.loads(pickle.dumps(space)) == space != Space.from_dataset(data.assign(h=data.h + 1), ["zeta", "temp"])


def test_without_depths_all_else_works():
    data = grids.roms().drop_vars("h")
    space = Space.from_dataset(data, ["zeta", Variable("temp", conserved=True)])
    assert "depths unknown, as the formula of s_rho lacks h" in repr(space) and "no volumes" in repr(space)
    table = dafw.Observations(time=1, x=177, y=-37, variable="zeta", value=1, sigma=0.1)
    scenario = still(space, data, observations=table, filter=LETKF(half_width={"horizontal": 100}))
    assert scenario.run().analysis.mean() == pytest.approx(1, abs=0.1)
    with pytest.raises(dafw.InputError, match="lacks h"):
        gauges(space, data, "temp", x=177, y=-37, z=-0.5)
    for change in ({"filter": Conservative()}, {"filter": "bootstrap", "model.keeps": "mass"}):
        with pytest.raises(dafw.InputError, match="total of temp.*volumes="):
            scenario.replace(change)


def test_a_tripolar_grid_is_read_across_its_seams_and_at_the_pole():
    lon, lat = grids.tripolar()
    slope = np.array([0.3, -0.5, 0.8])
    data = grids.curvilinear(lon, lat, field=grids.unit_vectors(lon, lat) @ slope)
    space = Space.from_dataset(data)
    x, y = np.array([[0, 90], [0, 80], [180, 75], [0.01, 70], [0, 20], [180, -30], [-179.9, 10], [77, 89.9]]).T
    # A cell is up to 6 degrees wide, and the error of linear interpolation is an eighth of its square.
    np.testing.assert_allclose(gauges(space, data, "field", x=x, y=y), grids.unit_vectors(x, y) @ slope, atol=3e-3)
    rim = 90 - 2 * np.degrees(np.arctan(np.tan(np.radians(15)) * np.exp(4) / 2))
    assert space.volumes.sum() / GLOBE == pytest.approx((1 - np.sin(np.radians(rim))) / 2, rel=5e-3)
    repeated = Space.from_dataset(data.isel(i=[-1, *range(72), 0]))
    assert repeated.volumes.sum() == pytest.approx(space.volumes.sum(), rel=1e-5)  # the end columns lack a neighbour


def test_every_place_on_a_rotated_globe_is_found():
    turned = grids.unit_vectors(*np.meshgrid(np.arange(2.5, 360, 5), np.arange(-87.5, 90, 5)))
    rotation = np.linalg.qr(np.random.default_rng(0).standard_normal((3, 3)))[0]
    vectors = turned @ rotation
    space = Space.from_dataset(grids.curvilinear(*grids.angles(vectors), field=vectors[..., 0]))
    wanted = np.random.default_rng(1).standard_normal((3000, 3))
    wanted /= np.linalg.norm(wanted, axis=1, keepdims=True)
    found = space.interpolate(vectors[None, ..., 0].reshape(1, -1), np.column_stack(grids.angles(wanted)))[0]
    np.testing.assert_allclose(found, wanted[:, 0], atol=0.01)
    assert space.volumes.sum() == pytest.approx(GLOBE, rel=1e-6)


def test_a_field_is_smooth_over_the_pole_of_a_gaussian_grid():
    lat, lon = np.degrees(np.arcsin(np.polynomial.legendre.leggauss(32)[0]))[::-1], np.arange(64) * 5.625
    field = grids.unit_vectors(*np.meshgrid(lon, lat))[..., 0]
    data = xr.Dataset({"t": (("lat", "lon"), field)}, {"lat": lat, "lon": lon})
    space = Space.from_dataset(data)
    x, y = np.array([0, 90, 0, 200]), np.array([90, -90, 88, -89])
    np.testing.assert_allclose(gauges(space, data, "t", x=x, y=y), grids.unit_vectors(x, y)[:, 0], atol=1e-4)
    assert space.volumes.sum() == pytest.approx(GLOBE)


@pytest.mark.parametrize("style", ["ugrid", "ugrid without centres", "fvcom"])
def test_a_mesh_has_values_on_nodes_and_on_faces(style):
    x, y, corners = grids.triangles()
    centres = x[corners].mean(axis=1), y[corners].mean(axis=1)
    data = xr.Dataset({"level": ("node", x + 2 * y), "speed": ("nele", centres[0] + 2 * centres[1])})
    data = data.assign(x=("node", x), y=("node", y))
    if style == "fvcom":
        data = data.assign(nv=(("three", "nele"), corners.T + 1), lon=0 * data.x, lat=0 * data.x)
        data = data.assign(xc=("nele", centres[0]), yc=("nele", centres[1]))
    else:
        mesh = {"cf_role": "mesh_topology", "node_coordinates": "x y", "face_node_connectivity": "corners"}
        data = data.assign(mesh=((), 0, mesh), corners=(("nele", "three"), corners))
        if style == "ugrid":
            data = data.assign(a=("nele", centres[0], {"axis": "X"}), b=("nele", centres[1], {"axis": "Y"}))
    space = Space.from_dataset(data, ["level", "speed"])
    east, north = np.random.default_rng(0).uniform([1, 1.7], [4, 3], (30, 2)).T
    for name in ("level", "speed"):
        np.testing.assert_allclose(gauges(space, data, name, x=east, y=north), east + 2 * north, atol=1e-9)
        assert space.of(name).volumes.sum() == pytest.approx(19)
        with pytest.raises(dafw.InputError, match="off the mesh"):
            gauges(space, data, name, x=2.5, y=0.5)


def test_hybrid_levels_are_pressures():
    terms = {"standard_name": "atmosphere_hybrid_sigma_pressure_coordinate", "formula_terms": "ap: ap b: b ps: ps"}
    data = xr.Dataset(
        {"ap": ("lev", [100.0, 80, 0], {"units": "hPa"}), "b": ("lev", [0, 0.5, 0.99])},
        {"lev": ("lev", [1, 2, 3], terms), "lat": [0.0, 10], "lon": [0.0, 10, 20]},
    ).assign(ps=(("lat", "lon"), [[1e5, 9e4, 8e4], [1e5, 7e4, 6e4]], {"units": "Pa"}))
    data["p"] = 100 * data.ap + data.b * data.ps
    space = Space.from_dataset(data)
    assert list(space.slices) == ["ps", "p"]
    np.testing.assert_allclose(gauges(space, data, "p", x=[3, 17], y=4, z=[2e4, 6e4]), [2e4, 6e4])


def test_a_section_has_levels_though_they_have_no_labels():
    depth = np.outer([0.1, 0.5, 0.9], [10.0, 20, 40, 30])
    places = {"x": [0.0, 1, 2, 3], "depth": (("s", "x"), depth, {"positive": "down", "units": "m"})}
    data = xr.Dataset({"t": (("s", "x"), 2 * depth)}, places)
    assert gauges(Space.from_dataset(data), data, "t", x=1.5, z=12).item() == pytest.approx(24)


def test_wrf_has_heights_in_its_geopotential():
    lon, lat = np.meshgrid(np.arange(-0.5, 4), np.arange(3.0))
    faces = np.array([0.0, 100, 400])[:, None, None] + 50 * lat[:, 1:]
    across, staggered = ("Time", "south_north", "west_east"), ("Time", "south_north", "west_east_stag")
    data = xr.Dataset({"XLONG_U": (staggered, [lon]), "XLAT_U": (staggered, [lat])})
    data = data.assign(XLONG=(across, [lon[:, 1:] - 0.5]), XLAT=(across, [lat[:, 1:]]))
    data["PHB"] = ("Time", "bottom_top_stag", *across[1:]), [9.81 * faces]
    data["PH"] = 0 * data.PHB
    data["U"] = ("Time", "bottom_top", *staggered[1:]), [np.array([50.0, 250])[:, None, None] + 50 * lat + lon]
    assert gauges(Space.from_dataset(data, "U"), data, "U", x=0.2, y=1.5, z=200).item() == pytest.approx(200.2)


def nemo():
    """A restart file that says nothing, and its mesh_mask.nc, whose dimension of levels has another name."""
    lon, lat = np.meshgrid(np.arange(5.0), 60 + np.arange(4.0))
    wet = (np.arange(3)[:, None, None] < lon)[None] * 1
    flat, solid = ("t", "y", "x"), ("t", "z", "y", "x")
    grid = xr.Dataset(
        {"glamt": (flat, [lon]), "gphit": (flat, [lat]), "glamu": (flat, [lon + 0.5]), "gphiu": (flat, [lat])}
    )
    grid = grid.assign(tmask=(solid, wet), umask=(solid, wet * 0 + 1), gdept_1d=(("t", "z"), [[4.0, 10, 30]]))
    grid = grid.assign(e1t=0 * grid.glamt + 2e3, e2t=0 * grid.glamt + 3e3, e3t_0=0 * grid.tmask + 7.0)
    dimensions = "time_counter", "level", "y", "x"
    return xr.Dataset({"tn": (dimensions, wet * lon), "un": (dimensions, 0 * wet + lon + 0.5)}), grid


def test_a_second_file_gives_the_grid_by_nemos_habits_or_by_the_users_names(tmp_path):
    data, grid = nemo()
    grid.to_netcdf(tmp_path / "mesh_mask.nc")
    space = Space.from_dataset(data, grid=tmp_path / "mesh_mask.nc")
    assert (space.of("tn").size, space.of("un").size) == (36, 60)
    np.testing.assert_allclose(space.of("tn").volumes, 6 * 7)
    for name in ("tn", "un"):
        np.testing.assert_allclose(gauges(space, data, name, x=[3.2, 3.4], y=61.5, z=[0, 20]), [3.2, 3.4])
    unknown = grid.rename(glamt="a", gphit="b", gdept_1d="c", tmask="d")
    named = {"coordinates": {"lon": "a", "lat": "b", "z": "c"}, "wet": "d", "volumes": "e3t_0"}
    own = Space.from_dataset(data, "tn", grid=unknown, **named)
    np.testing.assert_array_equal(own.places, space.of("tn").places)
    np.testing.assert_array_equal(own.volumes, 7)
    with pytest.raises(dafw.InputError, match="has 4 cells along x, and the fields have 5"):
        Space.from_dataset(data, grid=grid.isel(x=slice(4)))

    class Habits:
        @dafw.hookimpl
        def dafw_grid_hints(self, dataset, variable):
            return {"lon": "a", "lat": "b", "z": "c", "wet": dataset.d}

    with dafw.use_plugin(Habits()):
        np.testing.assert_array_equal(Space.from_dataset(data, "tn", grid=unknown).places, own.places)


def test_a_grid_file_whose_latitudes_decrease_turns_no_field():
    lat = np.array([60.0, 50, 45])
    data, grid = (
        xr.Dataset({"t": (("lat", "lon"), lat[:, None] * np.ones(4))}),
        xr.Dataset(coords={"lat": lat, "lon": range(4)}),
    )
    assert gauges(Space.from_dataset(data, grid=grid), data, "t", x=1, y=57).item() == pytest.approx(57)


def test_measures_come_before_corners_and_those_before_midpoints():
    lon, lat = np.meshgrid([0.5, 1.5, 2.5], [0.5, 1.5])
    data = grids.curvilinear(lon, lat, field=lon)
    band = 6371**2 * np.radians(3) * np.sin(np.radians(2))
    assert Space.from_dataset(data).volumes.sum() == pytest.approx(band, rel=1e-3)
    data["west"] = ("j", "i", "corner"), lon[..., None] + [-0.1, 0.1, 0.1, -0.1]
    data["south"] = ("j", "i", "corner"), lat[..., None] + [-0.5, -0.5, 0.5, 0.5]
    data.glon.attrs["bounds"], data.glat.attrs["bounds"], data.field.attrs["cell_measures"] = (
        "west",
        "south",
        "area: size",
    )
    assert Space.from_dataset(data).volumes.sum() == pytest.approx(band / 5, rel=1e-3)
    data["size"] = ("j", "i"), 0 * lon + 3e6, {"units": "m^2"}
    space = Space.from_dataset(data)
    assert list(space.slices) == ["field"] and space.volumes.sum() == pytest.approx(18)


@pytest.mark.parametrize("order", [("lat", "lon"), ("lon", "lat")])
def test_each_column_of_a_rectilinear_grid_has_its_own_measure_and_depths(order):
    sizes, places = np.arange(1.0, 7).reshape(2, 3), {"lat": [10.0, 0], "lon": [0.0, 10, 20]}
    data = xr.Dataset({"size": (("lat", "lon"), sizes, {"units": "km2"})}, places)
    data["depth"] = (data["size"] * xr.DataArray([1.0, 3], dims="k")).assign_attrs(positive="down", units="m")
    data["flat"] = (1 * data["size"]).assign_attrs(cell_measures="area: size")
    data["deep"] = data.depth.drop_attrs(deep=False).assign_attrs(coordinates="depth")
    data = data.transpose("k", *order)
    flat = Space.from_dataset(data, "flat")
    np.testing.assert_allclose(flat.volumes, flat.join(data))
    assert gauges(Space.from_dataset(data, "deep"), data, "deep", x=12, y=3, z=7).item() == pytest.approx(7)


@pytest.mark.parametrize("lon", [[170.0, 175, -180, -175], [-180.0, -175, 170, 175], [-175.0, -180, 175, 170]])
def test_what_goes_in_comes_out(lon):
    rng, coordinates = (
        np.random.default_rng(0),
        {"lat": [20.0, 10, 5], "lon": lon, "p": ("p", [900, 500], {"units": "hPa"})},
    )
    fields = {
        "t": (("p", "lat", "lon"), rng.random((2, 3, 4))),
        "s": (("lon", "lat"), rng.random((4, 3))),
        "store": 7.0,
    }
    data = xr.Dataset(fields, coordinates)
    space = Space.from_dataset(data)
    result = still(space, data).replace({"model.initial_variance": 0}).run().isel(time=0, member=0, drop=True)
    for name in data:
        xr.testing.assert_equal(result[f"state_{name}"].rename(name), data[name])
    assert space.to_dataset(space.join(data)).lat.values.tolist() == [5, 10, 20]
    between = data.s.sel(lat=10, lon=[175, -180]).mean()
    assert gauges(space, data, "s", x=177.5, y=10).item() == pytest.approx(between.item())
    assert space.of("s").volumes.sum() == pytest.approx(
        6371**2 * np.radians(20) * np.ptp(np.sin(np.radians([2.5, 25])))
    )
    assert gauges(space, data, "store", x=np.nan, y=np.nan).item() == 7


def test_half_widths_go_by_direction_and_no_default_mixes_units():
    data = grids.roms()
    space = Space.from_dataset(data, ["temp", "zeta"])
    place = space.of("temp").places[100]
    distances = space.distances(space.places, place[None])[:, 0]
    flat = space.tapers(place[None], {"horizontal": 150}).toarray()[:, 0]
    np.testing.assert_array_equal(flat > 0, distances < 300)
    deep = space.tapers(place[None], {"horizontal": 150, "vertical": 50}).toarray()[:, 0]
    reach = np.hypot(distances / 150, np.nan_to_num(space.places[:, 2] - place[2]) / 50)
    np.testing.assert_array_equal(deep > 0, reach < 2)
    section = Space([dafw.Axis("z", 20, 0, 100, units="m"), dafw.Axis("x", 40, 0, 40, units="km")])
    reached = section.on_grid(section.tapers(np.array([[52.5, 20.5]])).toarray()[:, 0]) > 0
    assert reached.any(axis=0).sum() == reached.any(axis=1).sum() == 15


def test_scores_weigh_cells_by_area_unless_told_otherwise():
    lat = np.array([15.0, 45, 75])
    data = xr.Dataset({"t": (("lat", "lon"), [[0.0, 0], [0, 0], [2, 2]])}, {"lat": lat, "lon": [0.0, 10]})
    model, truth = (dafw.FunctionModel(step=lambda state, a, b: state, initial_mean=own) for own in (data, 0 * data))
    metrics = ["crps", "fair-crps", "rmse", "member-rmse", "coverage", "energy-score"]
    scenario = dafw.Scenario(model=model, truth=truth, members=2, metrics=metrics)
    for weights, share in (("area", 1 - np.sin(np.radians(60))), ("equal", 1 / 3)):
        result = scenario.replace(score_weights=weights).run()
        found = [result[f"{name.replace('-', '_')}_t"].item() for name in metrics]
        assert found == pytest.approx([2 * share] * 2 + [2 * share**0.5] * 2 + [1 - share, 2 * (6 * share) ** 0.5])


def test_packed_ranges_radians_and_doubtful_places():
    ice = xr.Dataset({"ice": ("cell", np.int8([0, 50, 100]), {"scale_factor": 0.01, "valid_range": np.int8([0, 100])})})
    assert Space.from_dataset(ice).variables[0].upper == pytest.approx(1)
    np.testing.assert_allclose(Space.from_dataset(ice).join(ice), [0, 0.5, 1])
    lon, lat = np.random.default_rng(0).uniform([0, -1.5], [6.28, 1.5], (200, 2)).T
    data = xr.Dataset({"t": ("nCells", lat), "lonCell": ("nCells", lon), "latCell": ("nCells", lat)})
    with pytest.warns(dafw.DafwWarning, match="radians"):
        Space.from_dataset(data, "t")
    data.lonCell.attrs["units"] = data.latCell.attrs["units"] = "rad"
    np.testing.assert_allclose(Space.from_dataset(data).places[:, 1], np.degrees(lat))
    elsewhere = xr.Dataset(
        {"t": (("a", "b"), np.ones((2, 2)))}, {"east": ("c", [0, 1], EAST), "north": ("c", [0, 1], NORTH)}
    )
    with pytest.warns(dafw.DafwWarning, match="only numbered"):
        Space.from_dataset(elsewhere)


REAL = {
    "roms_wcofs": (["u_sur", "v_sur"], {"ocean_time": 0}),
    "roms_wc13": (["z_rho", "z_u", "z_v", "z_w", "zeta"], {}),
    "nemo_orca1": (["tos"], {}),
    "wrf_mercator": (["T", "U", "V", "W", "T2"], {}),
    "fvcom_sfbofs": (["temp", "u", "zeta"], {"time": 0}),
    "stereographic": (["data"], {}),
    "era5_packed": (["t2m", "sp"], {}),
    "era5_members": (["z", "t"], {"number": 0}),
}


@needs_shared
@pytest.mark.parametrize("name", REAL)
def test_real_files(name):
    variables, chosen = REAL[name]
    data = xr.load_dataset(SHARED / "grids" / f"{name}.nc").isel(chosen)
    space = Space.from_dataset(data, variables)
    state, rng = space.join(data), np.random.default_rng(0)
    assert space.spherical and np.isfinite(state).all()
    for field in space.fields:
        own, values = field.space, state[field.cells]
        cells = rng.integers(own.size, size=500)
        np.testing.assert_allclose(
            own.interpolate(values[None], own.places[cells])[0], values[cells], rtol=1e-9, atol=1e-9
        )
        if field.name.startswith("z_"):
            np.testing.assert_allclose(own.places[:, -1], values, atol=1e-11)
    if name == "nemo_orca1":
        assert space.volumes.sum() == pytest.approx(3.63e8, rel=1e-3)
