import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import dafw
from dafw._command.cli import commands
from dafw._offline.rows import RowOptions, Rows
from dafw._offline.statistics import statistics_of, write_statistics
from dafw._state import frame_of
from grids import curvilinear, roms, triangles, tripolar


def analysed(*, seed=0, error=1.0, spread=1.0, offset=0.0, shared=False, options=None):
    """The Kalman filter's statistics for 400 unrelated cells, or for one that all rows share. One row is outside."""
    rng, cells = np.random.default_rng(seed), np.arange(400) * (not shared)
    truth, *members = rng.standard_normal((41, 400))[:, cells]
    values, before = truth + offset + rng.normal(0, 0.5 * error, 400), spread * np.array(members)
    observed = dafw.Observations(x=np.append(cells[1:], -5)[::-1], value=values, sigma=0.5, kind="sonde é")
    rows = Rows.of(observed, dafw.Space.vector(400), None, options)
    rows.screened(before)
    mean, gain = before.mean(axis=0), spread**2 / (spread**2 + 0.25 / (400 if shared else 1))
    after = mean + gain * ((values.mean() if shared else values) - mean) + np.sqrt(1 - gain) * (before - mean)
    return statistics_of(rows, before, after), values, before


def kinds(statistics):
    return {finding.kind for finding in dafw.diagnose(statistics)}


def test_the_file_holds_each_row_and_the_commands_take_it(tmp_path):
    (statistics, values, before), path = analysed(), tmp_path / "statistics.nc"
    write_statistics(statistics, path)
    stored = xr.load_dataset(path)
    xr.testing.assert_equal(stored, statistics)
    assert (stored.status == "used").values.tolist() == [False] + [True] * 399
    np.testing.assert_allclose(stored.departure_before, values - before.mean(axis=0))
    np.testing.assert_allclose(stored.spread_before, before.std(axis=0, ddof=1))
    shown = CliRunner().invoke(commands, ["diagnose", str(path)])
    assert shown.exit_code == 0
    assert all(text in shown.output for text in ("sonde é", "off the grid", "No findings"))
    assert CliRunner().invoke(commands, ["plot", str(path)]).exit_code == 0
    assert path.with_suffix(".png").exists()
    write_statistics(analysed(offset=273)[0], path)
    assert CliRunner().invoke(commands, ["diagnose", str(path)]).exit_code == 1
    write_statistics(statistics.assign_attrs(dafw_statistics_version=99), path)
    with pytest.raises(dafw.InputError, match="version 99"):
        dafw.diagnose(path)


@pytest.mark.parametrize(
    ("fault", "wanted"),
    [
        ({"offset": 273}, "units"),
        ({"offset": 273, "options": RowOptions(background_check=4)}, "units"),
        ({"offset": 0.7}, "bias"),
        ({"spread": 0.4}, "overconfident"),
        ({"spread": 3}, "underconfident"),
        ({"error": 4}, "observation-error"),
    ],
)
def test_faults_are_found(fault, wanted):
    assert wanted in kinds(analysed(**fault)[0])


@pytest.mark.parametrize("shared", [False, True])
def test_sound_analyses_raise_few_alarms_also_if_all_rows_share_one_error(shared):
    # Five tests, each with a chance of 0.001, raise two alarms in 30 cases once in a hundred times.
    assert sum(bool(kinds(analysed(seed=seed, shared=shared)[0])) for seed in range(30)) <= 1


def test_an_analysis_that_used_no_row_says_so_and_is_drawn(tmp_path):
    for places in ([-5, -6], []):
        rows = Rows.of(dafw.Observations(x=places, value=np.ones(len(places)), sigma=1), dafw.Space.vector(3))
        predicted = np.array([rows.predict(None)] * 3)
        assert not len(rows.screened(predicted)[0])
        write_statistics(statistics_of(rows, predicted, None, increments={"state": np.zeros(3)}), tmp_path / "s.nc")
        assert kinds(tmp_path / "s.nc") == {"unused"}
        plt.close(dafw.plot(tmp_path / "s.nc"))


SPACES = {
    "line": lambda: dafw.Space([dafw.Axis("x", 9)], variables=["a"]),
    "one place": lambda: dafw.Space.from_dataset(xr.Dataset({"a": 1.0, "b": ("x", [1.0, 2])}, {"x": [0, 1]})),
    "box": lambda: dafw.Space([dafw.Axis(name, 4) for name in "zyx"], variables=["a", "b"]),
    "mesh": lambda: dafw.Space.points(*triangles(9, 8)[:2], variables=["a"]),
    "tripolar": lambda: dafw.Space.from_dataset(curvilinear(*tripolar(), a=np.ones((40, 72)))),
    "staggered": lambda: dafw.Space.from_dataset(roms(), ["temp", "u", "v"]),
}


@pytest.mark.parametrize("name", SPACES)
def test_maps_are_stored_and_drawn_on_every_kind_of_grid(name, tmp_path):
    space = SPACES[name]()
    last = space.fields[-1]
    places = dict(zip(frame_of(space).roles, space.places[last.cells][:2].T, strict=True))
    rows = Rows.of(dafw.Observations(**places, value=1, sigma=1, variable=last.name), space)
    predicted = np.array([[0.0, 0], [1, 1]])
    rows.screened(predicted)
    increments = {field.name: np.full(field.space.size, 2.0) for field in space.fields}
    signal = np.full(len(space.column_places), 3.0)
    statistics = statistics_of(rows, predicted, predicted, signal=signal, increments=increments)
    write_statistics(statistics, tmp_path / "statistics.nc")
    stored = xr.load_dataset(tmp_path / "statistics.nc")
    assert (stored.status == "used").all()
    assert (stored.signal.mean(), stored[f"increment_{last.name}"].mean()) == (3, 2)
    figure = dafw.plot(stored)
    drawn = [axes.get_title() for axes in figure.axes if axes.has_data()]
    assert sum("increment" in title for title in drawn) == len(space.fields)
    plt.close(figure)
