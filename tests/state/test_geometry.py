"""Spaces of any shape: their cells, interpolation, distances and tapers."""

import numpy as np
import pytest
import xarray as xr

import dafw
from dafw import Axis, Space, Variable

RNG = np.random.default_rng(0)
UNEVEN = Space([Axis.uneven("z", faces=[0, 1, 3, 7]), Axis("y", 4, 0, 2), Axis.uneven("x", centres=[0, 1, 4, 5, 9])])
CLOUD = RNG.random((300, 2))
GLOBE = Space([Axis("lat", 18, -90, 90), Axis("lon", 36, 0, 360, periodic=True)], spherical=True)


def taper(z):
    """Gaspari and Cohn's equation 4.10, as printed."""
    near = -(z**5) / 4 + z**4 / 2 + 5 * z**3 / 8 - 5 * z**2 / 3 + 1
    far = z**5 / 12 - z**4 / 2 + 5 * z**3 / 8 + 5 * z**2 / 3 - 5 * z + 4 - 2 / (3 * z.clip(1))
    return np.where(z <= 1, near, np.where(z < 2, far, 0))


def haversine(first, second):
    (north, east), (other_north, other_east) = np.radians(first.T)[..., None], np.radians(second.T)
    share = (
        np.sin((north - other_north) / 2) ** 2
        + np.cos(north) * np.cos(other_north) * np.sin((east - other_east) / 2) ** 2
    )
    return 2 * 6371 * np.arcsin(np.sqrt(share))


@pytest.mark.parametrize(
    ("space", "places"),
    [
        (UNEVEN, [0.5, 0.25, 0] + RNG.random((50, 3)) * [4.5, 1.5, 9]),
        (Space.points(*CLOUD.T), 0.2 + 0.6 * RNG.random((50, 2))),
        (Space.points(*RNG.random((3, 400))), 0.3 + 0.4 * RNG.random((50, 3))),
        (Space.points([3, 0, 1, 7]), [[0], [0.5], [6], [7]]),
        (Space.points([0, 9, 0, 9], [0, 0, 1, 1], triangles=[[0, 1, 2], [1, 3, 2]]), RNG.random((50, 2)) * [9, 1]),
    ],
)
def test_a_linear_field_is_interpolated_exactly(space, places):
    slopes, places = np.arange(1, len(space.coordinates) + 1), np.array(places, dtype=float)
    np.testing.assert_allclose(space.interpolate((space.places @ slopes)[None], places)[0], places @ slopes, atol=1e-9)


def test_volumes():
    assert UNEVEN.volumes.sum() == pytest.approx(7 * 2 * 11.5)
    assert GLOBE.volumes.sum() == pytest.approx(4 * np.pi * 6371**2)
    for periodic in (False, True):
        space = Space(
            [Axis.uneven("x", faces=[0, 1, 3, 7], periodic=periodic)], variables=[Variable("u", staggered="x")]
        )
        assert space.places[:, 0].tolist() == [0, 1, 3, 7][: 4 - periodic]
        assert space.volumes.tolist() == ([2.5, 1.5, 3] if periodic else [0.5, 1.5, 3, 2])


def test_staggered_values_are_read_from_their_faces_round_the_period():
    space = Space([Axis("x", 4, 0, 4, periodic=True)], variables=[Variable("u", staggered="x"), "h"])
    state = space.join({"u": [0, 10, 20, 30], "h": [1, 2, 3, 4]})[None]
    found = space.interpolate(state, np.array([[1.0], [3.75], [1.0], [0.0]]), ["u", "u", "h", "h"])
    assert found.tolist() == [[10, 7.5, 1.5, 2.5]]
    space.views(state)["h"][:] = 0
    assert state.tolist() == [[0, 10, 20, 30, 0, 0, 0, 0]]


def test_land_takes_no_part():
    space = Space([Axis("x", 4, 0, 4)], mask=[0, 0, 1, 0])
    assert (space.size, space.volumes.sum()) == (3, 3)
    assert space.interpolate(np.array([[1.0, 2, 9]]), np.array([[1.0], [1.9], [3.2]])).tolist() == [[1.5, 2, 9]]
    with pytest.raises(dafw.InputError, match="x = 2.1 lies on land"):
        space.interpolate(np.ones((1, 3)), np.array([[2.1]]))


def test_holes_and_the_outside_are_off_the_mesh():
    points = np.stack(np.meshgrid(*[np.arange(21.0)] * 2), -1).reshape(-1, 2)
    space = Space.points(*points[np.hypot(*(points - 10).T) > 5].T)
    for place in ([10, 10], [22, 3]):
        with pytest.raises(dafw.InputError, match="off the mesh"):
            space.interpolate(np.ones((1, space.size)), np.array([place], dtype=float))


def test_tapers_are_those_of_all_pairs():
    places = np.column_stack([RNG.uniform(-90, 90, 40), RNG.uniform(-180, 180, 40)])
    distances = haversine(GLOBE.places, places)
    np.testing.assert_allclose(GLOBE.distances(GLOBE.places, places), distances, rtol=1e-9)
    np.testing.assert_allclose(GLOBE.tapers(places, 3000).toarray(), taper(distances / 3000), atol=1e-9)
    ring, places = Space([Axis("y", 6, -1, 2), Axis("x", 9, -5, 4, periodic=True)]), RNG.random((7, 2)) * [1, -5]
    gaps = abs(ring.places[:, None] - places)
    gaps[..., 1] = np.minimum(gaps[..., 1], 9 - gaps[..., 1])
    expected = taper(np.linalg.norm(gaps / [0.5, 2], axis=-1))
    np.testing.assert_allclose(ring.tapers(places, {"y": 0.5, "x": 2}).toarray(), expected, atol=1e-12)
    np.testing.assert_allclose(ring.tapers(places, {"x": 2}).toarray(), taper(gaps[..., 1] / 2), atol=1e-12)
    _, weights = ring.nearby(places, 1.5)
    np.testing.assert_allclose(weights[:, 0], taper(ring.distances(ring.places, places) / 1.5).max(axis=1), atol=1e-12)


def test_tapers_by_variable_and_for_a_surface():
    space = Space([Axis("z", 3, 0, 3), Axis("x", 5, 0, 5)], variables=["heat", Variable("height", axes="x")])
    places, names = np.array([[0.5, 2.5], [np.nan, 2.5]]), ["heat", "height"]
    found = space.tapers(places, {"heat": 0.6, "height": 2}, names, {"heat": ["heat"]}).toarray()
    heat, height = (space.views(column) for column in found.T)
    assert not heat["height"].any()
    np.testing.assert_allclose(heat["heat"][:, 2], taper(np.arange(3) / 0.6), atol=1e-12)
    np.testing.assert_allclose(height["heat"], np.tile(taper(abs(np.arange(5) - 2) / 2), (3, 1)), atol=1e-12)
    with pytest.raises(dafw.InputError, match="unknown variable to touch 'hat'"):
        space.tapers(places, 1, names, {"heat": ["hat"]})


def test_a_dataset_gives_its_space_and_comes_back():
    heat = np.where(np.eye(3, 4, dtype=bool), np.nan, RNG.random((3, 4)))
    coordinates = {"lat": [60.0, 50, 45], "lon": [-10.0, 0, 10, 20]}
    dataset = xr.Dataset(
        {"heat": (("lat", "lon"), heat, {"units": "K"}), "salt": (("lon", "lat"), heat.T + 1)}, coordinates
    )
    space = Space.from_dataset(dataset, [Variable("heat", lower=0), "salt"])
    assert (space.spherical, space.size, space.variables[0].units) == (True, 18, "K")
    state = space.join(dataset)
    xr.testing.assert_allclose(space.to_dataset(state), dataset.sortby("lat").transpose("lat", "lon"))
    assert space.interpolate(state[None], np.array([[50.0, 350]]), "salt").item() == pytest.approx(heat[1, 0] + 1)


def test_a_dataset_of_points_on_the_sphere_across_the_date_line():
    lon, lat = (170 + 20 * CLOUD[:, 0] + 180) % 360 - 180, 60 + 10 * CLOUD[:, 1]
    dataset = xr.Dataset(
        {"heat": ("node", lat), "area": ("node", lat * 0 + 2)}, {"lon": ("node", lon), "lat": ("node", lat)}
    )
    space = Space.from_dataset(dataset, volumes="area")
    assert (space.coordinates, space.volumes.sum()) == (("lon", "lat"), 600)
    assert space.interpolate(space.join(dataset)[None], np.array([[180.0, 65]])).item() == pytest.approx(65, abs=0.02)


@pytest.mark.parametrize("x", [[4], [0, 1, 2, 3, 4, 5, 6], [1, 3, 5], [0, 6], [5, 3, 1], [2, 2], [0, 1, 3], [1.5, 3.5]])
def test_sensors_in_any_pattern_read_their_own_cells_into_a_new_array(x):
    state = np.random.default_rng(1).random((3, 7))
    values = Space([Axis("x", 7, -0.5, 6.5)]).interpolate(state, np.array(x, float)[:, None])
    np.testing.assert_allclose(values, [np.interp(x, range(7), member) for member in state], rtol=1e-15)
    assert not np.shares_memory(values, state)
