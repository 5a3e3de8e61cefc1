"""The LETKF by columns, against a textbook analysis of each cell and EnKF-C, and the Kalman filters on tiles."""

import pickle
import tracemalloc

import attrs
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dafw
from dafw import Axis, Space, Variable
from dafw._interfaces import reach_of
from dafw._observing import selected
from dafw._offline.stand_ins import problem_of, with_masses
from dafw_kalman import ETKF, LETKF, Bounded, Conservative, Constrained, EnKF, EnKFN, IEnKS
from dafw_particle import LocalETPF
from helpers import SHARED, needs_shared

KEY = SHARED / "ocean-key"
LEVELS, WIDTH = 6, 24


def section(first=0, last=WIDTH):
    """Some columns of a vertical section, with two fields on levels and one on the surface."""
    axes = [Axis("z", LEVELS, 0, 60), Axis("x", last - first, first, last)]
    return Space(axes, variables=[Variable("heat"), Variable("salt"), Variable("height", axes=["x"])])


SPACE = section()


def case(members=12, rows=40, sigma=0.5, seed=0):
    """Members, rows in the first two thirds of the section, and their predictions."""
    rng = np.random.default_rng(seed)
    shared = rng.normal(size=(members, 3)) @ np.cos(np.outer([0.1, 0.3, 0.7], SPACE.places[:, 1]))
    state = 3 + shared + 0.5 * rng.normal(size=shared.shape)
    variable = rng.choice(["heat", "height"], rows)
    depths = np.where(variable == "heat", rng.uniform(5, 55, rows), np.nan)
    places = np.column_stack([depths, rng.uniform(0.5, 16, rows)])
    kind = np.where(variable == "heat", rng.choice(["float", "ship"], rows), variable)
    predicted = SPACE.interpolate(state, places, variable)
    values = 3 * predicted[0] - 2 * predicted.mean(axis=0) + sigma * rng.normal(size=rows)
    below = np.zeros(rows, bool)
    observed = dafw.Batch(0.0, places, values, np.full(rows, sigma), below, variable=variable, kind=kind)
    return state, observed, predicted


def analysis(chosen, state, observed, predicted, space=SPACE):
    forecast = dafw.Ensemble(state)
    return chosen.analyse(forecast, problem_of(space, observed, forecast, predicted), np.random.default_rng(1))


def prepared(chosen, observed, predicted, space=SPACE):
    problem = problem_of(space, observed, dafw.Ensemble(predicted[:, :0]), predicted)
    return chosen.prepare(problem, np.random.default_rng(1))


def tiled(chosen, state, observed, predicted, edges):
    ranges = reach_of(chosen, SPACE, observed)
    ready = pickle.loads(pickle.dumps(prepared(chosen, observed, predicted)))
    analysed, signal, memories = np.empty_like(state), [], []
    for first, last in zip(edges[:-1], edges[1:], strict=True):
        tile, cells = section(first, last), (SPACE.places[:, 1] > first) & (SPACE.places[:, 1] < last)
        near = (tile.distances(tile.column_places, observed.places) <= ranges).any(axis=0)
        near[0] |= not near.any()
        result = analysis(ready, state[:, cells], selected(observed, near), predicted[:, near], tile)
        analysed[:, cells] = result.ensemble.state
        signal.append(result.signal)
        memories.append(result.ensemble.memory)
    assert all(memory == memories[0] for memory in memories)
    return analysed, np.concatenate(signal), memories[0]


def taper(z):
    inner = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], z)
    # The published polynomial in powers of z - 2. In powers of z it cancels near its root, which a tiny sigma shows.
    outer = np.polyval([1, 6, 7.5, 0, 0, 0, 0], z - 2) / (12 * np.maximum(z, 1))
    return np.where(z <= 1, inner, np.where(z < 2, outer.clip(0), 0))


def weights_by_hand(observed, across, down=np.inf):
    gaps = np.nan_to_num(SPACE.places[:, None] - observed.places)
    return taper(np.hypot(gaps[..., 0] / down, gaps[..., 1] / across))


def textbook(state, observed, predicted, weights):
    """Each cell's own ETKF, by singular values, and its degrees of freedom for signal."""
    members, analysed, signal = len(state), state.copy(), np.zeros(state.shape[1])
    for cell, own in enumerate(weights):
        scale, near = np.sqrt(own / (members - 1)) / observed.sigma, own > 0
        seen, misses = (predicted - predicted.mean(axis=0)) * scale, (observed.value - predicted.mean(axis=0)) * scale
        left, singular, right = np.linalg.svd(seen[:, near], full_matrices=False)
        pull = left @ (singular / (1 + singular**2) * (right @ misses[near]))
        anomalies = state[:, cell] - state[:, cell].mean()
        analysed[:, cell] += pull @ anomalies + left @ (((1 + singular**2) ** -0.5 - 1) * (anomalies @ left))
        signal[cell] = (singular**2 / (1 + singular**2)).sum()
    return analysed, signal


def test_fields_and_levels_at_one_place_share_a_column():
    assert len(SPACE.column_places) == WIDTH
    assert np.isnan(SPACE.column_places[:, 0]).all()
    np.testing.assert_array_equal(SPACE.column_places[SPACE.columns, 1], SPACE.places[:, 1])
    staggered = Space([Axis("x", 4)], variables=[Variable("a"), Variable("u", staggered=["x"]), Variable("b")])
    assert staggered.columns.tolist() == [0, 1, 2, 3, 4, 5, 6, 7, 8, 0, 1, 2, 3]
    assert Space.points([0, 0, 1], [2, 2, 2], [1, 5, 1]).columns.tolist() == [0, 0, 1]


# Between them, these meet Lanczos' method, the iteration, the decomposition and the singular values.
@pytest.mark.parametrize(
    ("members", "rows", "sigma"), [(12, 40, 0.5), (40, 4, 0.5), (12, 40, 3e-3), (70, 600, 0.5), (12, 40, 1e-5)]
)
@pytest.mark.parametrize("down", [np.inf, 15])
def test_each_cell_gets_the_textbook_analysis(members, rows, sigma, down):
    given = case(members, rows, sigma)
    expected, signal = textbook(*given, weights_by_hand(given[1], 2.0, down))
    half_width = {"horizontal": 2.0} | ({"vertical": down} if down < np.inf else {})
    result = analysis(LETKF(half_width=half_width), *given)
    np.testing.assert_allclose(result.ensemble.state, expected, atol=1e-10 if sigma > 0.1 else 1e-8, rtol=0)
    np.testing.assert_allclose(result.signal, [signal[SPACE.columns == x].max() for x in range(WIDTH)], atol=1e-6)


BY_KIND = {
    "half_width": {"float": {"horizontal": 3, "vertical": 12}, "heat": {"horizontal": 1}, "horizontal": 2},
    "touches": {"ship": ["heat"], "heat": ["heat", "salt"]},
}


def test_a_setting_for_a_kind_goes_before_one_for_its_variable():
    given = case()
    observed = given[1]
    choices = [weights_by_hand(observed, 3, 12), weights_by_hand(observed, 1), weights_by_hand(observed, 2)]
    weights = np.select([observed.kind == kind for kind in ("float", "ship", "height")], choices)
    weights[SPACE.slices["salt"], observed.kind == "ship"] = 0
    weights[SPACE.slices["height"], observed.variable == "heat"] = 0
    chosen = LETKF(**BY_KIND, squared_taper=True)
    np.testing.assert_allclose(analysis(chosen, *given).ensemble.state, textbook(*given, weights**2)[0], atol=1e-10)
    ranges = [{"float": 6, "ship": 2, "height": 4}[kind] for kind in observed.kind]
    assert reach_of(chosen, SPACE, observed).tolist() == ranges


@attrs.frozen(eq=False)
class Still(dafw.ForwardModel):
    members: np.ndarray
    space: Space = SPACE

    def initial(self, noise, parameters):
        return self.members

    def advance(self, state, window, noise, parameters):
        return state


def scenario_of(chosen, state, observed, **settings):
    z, x = np.nan_to_num(observed.places, nan=5).T
    columns = {"variable": observed.variable, "kind": observed.kind, "value": observed.value, "sigma": observed.sigma}
    table = dafw.Observations(time=1, x=x, z=z, **columns)
    return dafw.Scenario(model=Still(state), observations=table, filter=chosen, members=len(state), **settings)


@pytest.mark.filterwarnings("ignore:.*lost the data")
@pytest.mark.parametrize("kind", [LETKF, EnKF, Bounded, LocalETPF])
def test_a_run_localises_by_kind(kind):
    state, observed, _ = case()
    touches = {"float": ["heat"], "ship": ["heat"], "height": ["heat", "height"]}
    chosen = kind(half_width={"float": 2, "ship": 1, "height": 2}, touches=touches)
    moved = abs(dafw.Run(scenario_of(chosen, state, observed)).step().state - state)
    assert moved[:, SPACE.slices["salt"]].max() < 1e-12
    assert moved[:, SPACE.slices["heat"]].max() > 0.1
    with pytest.raises(dafw.InputError, match="flaot"):
        scenario_of(kind(half_width={"flaot": 2}), state, observed)


@needs_shared
def test_the_squared_taper_gives_the_analysis_of_enkf_c():
    forecast, expected = (xr.load_dataset(KEY / f"{name}.nc") for name in ("forecast", "analysis"))
    space, table = Space.from_dataset(forecast.isel(member=0)), pd.read_csv(KEY / "observations.csv")
    state, variable = space.join(forecast), table.variable.to_numpy(str)
    places = np.column_stack([table.z.where(variable != "eta"), table.y, table.x])
    columns = table.value.to_numpy(), table.sigma.to_numpy(), np.zeros(len(table), bool)
    given = state, dafw.Batch(0.0, places, *columns, variable=variable), space.interpolate(state, places, variable)
    misses = []
    for squared in (True, False):
        analysed = analysis(LETKF(half_width=50, squared_taper=squared), *given, space).ensemble.state.copy()
        analysed[:, space.slices["tracer"]] = analysed[:, space.slices["tracer"]].clip(0)
        misses.append(abs(analysed - space.join(expected)).max())
    assert misses[0] < 5e-5
    assert misses[1] > 0.01


def test_a_vertical_half_width_on_the_sphere_adds_to_the_arc():
    space = Space([Axis("lon", 7, -180, 180, True), Axis("lat", 5, -90, 90), Axis("z", 4, 0, 100)], spherical=True)
    places = space.places
    lon, lat = np.radians(places[:, :2]).T
    haversine = np.sin((lat[:, None] - lat) / 2) ** 2
    haversine += np.outer(np.cos(lat), np.cos(lat)) * np.sin((lon[:, None] - lon) / 2) ** 2
    z = np.hypot(2 * 6371 * np.arcsin(np.sqrt(haversine)) / 4000, (places[:, None, 2] - places[:, 2]) / 30)
    weights = space.tapers(places, {"horizontal": 4000, "vertical": 30}).toarray()
    np.testing.assert_allclose(weights, taper(z), atol=1e-12)


ACROSS = {"horizontal": 1.5}
TILED = [
    LETKF(half_width=ACROSS),
    LETKF(),
    LETKF(half_width={"ship": ACROSS}),
    LETKF(**BY_KIND),
    LETKF(half_width=ACROSS, inflation=1.2, prior_inflation=1.1, adaptive=True, relaxation=0.4),
    LETKF(half_width=ACROSS, inflation=0.9),
    LETKF(half_width={"horizontal": 9}, rotation=True),
    ETKF(inflation=1.2, adaptive=True, relaxation=0.3),
    ETKF(rotation=True),
    EnKF(prior_inflation=1.3),
    EnKFN(),
]


@pytest.mark.parametrize("censored", [False, True])
@pytest.mark.parametrize("chosen", TILED, ids=repr)
def test_tiles_give_the_whole_analysis_and_the_same_bits_however_they_are_cut(chosen, censored):
    given = case()
    given[1].below_limit[::3] = censored
    whole = analysis(chosen, *given)
    state, signal, memory = tiled(chosen, *given, [0, 5, 7, 21, WIDTH])
    np.testing.assert_allclose(state, whole.ensemble.state, atol=1e-9, rtol=0)
    np.testing.assert_allclose(signal, whole.signal, atol=1e-9)
    assert memory == whole.ensemble.memory
    assert bool(memory) == chosen.adaptive
    np.testing.assert_array_equal(state, tiled(chosen, *given, [0, WIDTH])[0])


def test_tiles_leave_columns_out_of_range_as_they_are_unless_they_rotate():
    given = case()
    far = SPACE.places[:, 1] > 19
    inflated = tiled(LETKF(half_width=ACROSS, inflation=1.3, prior_inflation=1.2), *given, [0, 12, WIDTH])[0]
    np.testing.assert_array_equal(inflated[:, far], given[0][:, far])
    plain, turned = (tiled(LETKF(half_width=ACROSS, rotation=turn), *given, [0, 21, WIDTH])[0] for turn in (0, 1))
    np.testing.assert_allclose(turned.mean(axis=0), plain.mean(axis=0), atol=1e-12)
    np.testing.assert_allclose(np.cov(turned.T), np.cov(plain.T), atol=1e-12)
    assert abs(turned - plain).max() > 1


def test_the_signal_of_a_global_filter_is_the_trace_of_the_gain():
    state, observed, predicted = case()
    covariance = np.cov(predicted.T)
    trace = np.trace(covariance @ np.linalg.inv(covariance + np.diag(observed.sigma**2)))
    for chosen in (ETKF(), EnKF()):
        np.testing.assert_allclose(analysis(chosen, state, observed, predicted).signal, np.full(WIDTH, trace))


@pytest.mark.parametrize("share", [0.3, 1.0])
@pytest.mark.parametrize("plain", [ETKF(), EnKF(), LETKF(half_width=ACROSS)], ids=repr)
def test_relaxation_gives_back_its_share_of_the_lost_spread(plain, share):
    state, observed, predicted = case()
    state[:, -1] = 2.0  # a cell with no spread
    before = analysis(plain, state, observed, predicted).ensemble.state
    after = analysis(attrs.evolve(plain, relaxation=share), state, observed, predicted).ensemble.state
    np.testing.assert_allclose(after.mean(axis=0), before.mean(axis=0), atol=1e-12)
    expected = share * state.std(axis=0) + (1 - share) * before.std(axis=0)
    np.testing.assert_allclose(after.std(axis=0), expected, atol=1e-12)
    assert not attrs.evolve(plain, relaxation=share).exact


def test_only_filters_that_promise_it_go_by_tiles():
    class Logged(LETKF):
        def analyse(self, forecast, problem, rng):
            return super().analyse(forecast, problem, rng)

    class Promising(Logged):
        def reach(self, space, observed):
            return super().reach(space, observed)

    @attrs.frozen(kw_only=True)
    class Older(ETKF):
        reach: float = 3.0

    class Negative(ETKF):
        def reach(self, space, observed):
            return -np.ones(len(observed))

    _, observed, predicted = case()
    for chosen in (Logged(), Older(), EnKF(half_width=2), IEnKS(), Constrained(), Bounded()):
        assert reach_of(chosen, SPACE, observed) is None
        assert reach_of(Conservative(base=chosen), SPACE, observed) is None
    assert reach_of(Conservative(base=LETKF(rotation=True)), SPACE, observed) is None
    assert (reach_of(Conservative(base=LETKF(half_width=2)), SPACE, observed) == 4).all()
    assert (reach_of(Promising(half_width=2), SPACE, observed) == 4).all()
    assert (reach_of(LETKF(half_width={"vertical": 2}), SPACE, observed) == np.inf).all()
    assert type(prepared(Promising(), observed, predicted)) is Promising
    with pytest.raises(dafw.InputError, match="Negative.reach"):
        reach_of(Negative(), SPACE, observed)


def test_weights_come_in_blocks_whatever_the_threads(monkeypatch):
    monkeypatch.setattr("dafw._state.neighbourhoods._KEPT_PAIRS", 0)
    rng = np.random.default_rng(0)
    space = Space([Axis("z", 3), Axis("x", 4000)])
    places = rng.uniform(0.2, 0.8, (2000, 2))
    observed = dafw.Batch(0.0, places, rng.normal(size=2000), np.ones(2000), np.zeros(2000, bool))
    state = rng.normal(size=(6, space.size))
    given = LETKF(half_width={"x": 0.4}), state, observed, space.interpolate(state, places), space
    dafw.set_threads(2)
    threaded = analysis(*given).ensemble.state
    dafw.set_threads(1)
    tracemalloc.start()
    single = analysis(*given).ensemble.state
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(single, threaded)
    assert peak < 50e6  # the 8 million weights alone would take 120 MB


@pytest.mark.parametrize("shift", ["spread", "equal"])
def test_members_corrected_one_by_one_are_those_of_conservative(shift):
    tracer = Variable("tracer", lower=0, upper=6, conserved=True)
    space = Space([Axis.uneven("x", faces=np.linspace(0, 1, 31) ** 1.5)], variables=[tracer])
    rng = np.random.default_rng(0)
    state, places = (1 + 2 * rng.normal(size=(9, 30))).clip(0, 6), space.places[::3]
    observed = dafw.Batch(0.0, places, np.zeros(10), np.full(10, 0.3), np.zeros(10, bool))
    chosen, predicted = Conservative(shift=shift), state[:, ::3]
    forecast = with_masses(dafw.Ensemble(state), space)
    whole = chosen.analyse(forecast, problem_of(space, observed, forecast, predicted), rng)
    base = analysis(chosen.base, state, observed, predicted, space)
    settings = {"volumes": space.volumes, "spread": base.ensemble.state.std(axis=0)}
    for values, total, expected in zip(base.ensemble.state, state @ space.volumes, whole.ensemble.state, strict=True):
        corrected = chosen.correct(values, tracer, total=total, **settings)
        np.testing.assert_allclose(corrected, expected, atol=1e-12)
        assert corrected @ space.volumes == pytest.approx(total, rel=1e-14)
    np.testing.assert_array_equal(whole.signal, base.signal)
    with pytest.raises(dafw.NumericalError, match="no tracer from 0 to 6"):
        chosen.correct(state[0], tracer, total=7.0, **settings)
