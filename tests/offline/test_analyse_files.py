"""`dafw analyse` as a user meets it: its answers, what it leaves alone, and how it fails."""

import shutil
import signal
import sys
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from helpers import python
from oceans import CHOSEN, FIELDS, KEY, TABLE, all_but, digests, forecast, joined, kalman_mean, line, write_members

JOB = [*CHOSEN, "--observations", TABLE, "--half-width", 50]
posix = pytest.mark.skipif(sys.platform == "win32", reason="it needs signals and limits on files")


@pytest.fixture
def members(tmp_path):
    dataset = forecast().assign(steps=((), np.int32(1440))).assign_attrs(title="an ocean")
    return write_members(dataset, tmp_path / "in")


@pytest.fixture
def analyse(command):
    def run(*arguments, output="out"):
        status, shown, errors = command("analyse", *arguments, "-o", output)
        assert status == 0, errors
        return joined(output), xr.load_dataset(Path(output, "statistics.nc")), shown

    return run


def listed(folder):
    return sorted(path.name for path in Path(folder).iterdir())


def refusal(command, *arguments):
    status, _, errors = command("analyse", *arguments, "-o", "out")
    assert status == 2
    assert not Path("out").exists()
    return errors


def test_it_agrees_with_enkf_c(analyse, members):
    analysed, statistics, shown = analyse(*members, *JOB, "--set", "filter.squared_taper=true", "--bounds", "tracer=0,")
    key = xr.load_dataset(KEY / "analysis.nc")
    for name in FIELDS:
        np.testing.assert_allclose(analysed[name], key[name].where(forecast()[name].notnull()), rtol=0, atol=5e-5)
    assert (statistics.status == "used").all()
    assert statistics.clipped_tracer > 0 and "tracer were clipped" in shown
    assert 0 < statistics.signal.max() < 11
    increment = (analysed.eta.astype(float) - forecast().eta).mean("member")
    np.testing.assert_allclose(statistics.increment_eta, increment, atol=1e-7)
    assert listed("out") == [*(path.name for path in members), "statistics.nc"]


@pytest.mark.parametrize("options", [{"format": "NETCDF3_CLASSIC"}, {"encoding": {"temp": {"zlib": True}}}])
def test_only_the_chosen_fields_change(analyse, tmp_path, options):
    paths = write_members(forecast().assign(steps=((), np.int32(3))), tmp_path / "in", **options)
    before = digests(paths)
    analysed, statistics, _ = analyse(*paths, "--field", "temp", "--observations", TABLE, "--half-width", 50)
    assert digests(paths) == before
    assert all(all_but(path, ["temp"]) == all_but(Path("out", path.name), ["temp"]) for path in paths)
    assert analysed.temp.isnull().equals(forecast().temp.isnull())
    assert abs(analysed.temp - forecast().temp).max() > 1
    assert ((statistics.status == "used") == (statistics.variable == "temp")).all()


def test_threads_and_workers_give_the_same_bits(analyse, tmp_path):
    dataset, table, _ = line(cells=5000)
    paths = write_members(dataset, tmp_path / "in")
    table.to_csv("rows.csv", index=False)
    job = [*paths, "--field", "heat", "--observations", "rows.csv", "--half-width", 300, "--set", "rotation=true"]
    first, statistics, _ = analyse(*job, "--threads", 1)
    for number, option in enumerate(["--threads", "--workers"]):
        other, its_statistics, _ = analyse(*job, option, 2, output=f"out{number}")
        assert other.heat.values.tobytes() == first.heat.values.tobytes()
        assert its_statistics.identical(statistics)


def test_a_value_beyond_its_packing_is_clipped_and_counted(analyse, tmp_path):
    dataset, table, _ = line()
    dataset["heat"][:, 2, :3] = np.nan
    packing = {"dtype": "int16", "scale_factor": 4.5 / 32767, "add_offset": 5.0, "_FillValue": -32767}
    paths = write_members(dataset, tmp_path / "in", encoding={"heat": packing})
    table.assign(value=table.value + 30 * (-1) ** np.arange(12)).to_csv("rows.csv", index=False)
    job = ["--field", "heat", "--observations", "rows.csv", "--half-width", 4]
    packed, statistics, _ = analyse(*paths, *job)
    free, _, _ = analyse(*write_members(joined("in").drop_encoding(), "plain"), *job, output="free")
    np.testing.assert_allclose(packed.heat, free.heat.clip(0.5, 9.5), atol=2e-4)
    assert statistics.clipped_heat == (abs(free.heat - 5) > 4.5).sum() > 10
    bounded, _, _ = analyse(*paths, *job, "--bounds", "heat=3.00003,7.00001", output="bounded")
    assert 3.00003 <= bounded.heat.min() < 3.0002 and 6.9998 < bounded.heat.max() <= 7.00001


def test_the_files_bounds_hold_unless_they_are_switched_off(analyse, tmp_path):
    dataset = forecast()
    dataset.tracer.attrs["valid_min"] = np.float32(0)
    paths = write_members(dataset, tmp_path / "in")
    clipped, statistics, _ = analyse(*paths, *JOB)
    free, _, _ = analyse(*paths, *JOB, "--no-clip", output="free")
    assert clipped.tracer.equals(free.tracer.clip(0))
    assert statistics.clipped_tracer == (free.tracer < 0).sum() > 0


def test_increments_add_up_to_the_states(analyse, members):
    states, statistics, _ = analyse(*members, *JOB)
    increments, same, _ = analyse(*members, *JOB, "--increments", output="increments")
    assert set(increments.data_vars) == set(FIELDS)
    for name in FIELDS:
        np.testing.assert_allclose(forecast()[name] + increments[name], states[name], rtol=3e-7, atol=3e-7)
    np.testing.assert_allclose(same.departure_after, statistics.departure_after, atol=1e-5)


def test_a_total_is_kept_on_request(analyse, members):
    analysed, _, _ = analyse(*members, *JOB, "--keep-total", "eta")
    plain, _, _ = analyse(*members, *JOB, output="plain")
    totals = [(item.eta * np.cos(np.radians(item.lat))).sum(["lat", "lon"]) for item in (forecast(), analysed, plain)]
    np.testing.assert_allclose(totals[1], totals[0], atol=1e-5)
    assert abs(totals[2] - totals[0]).max() > 1
    assert analysed.temp.equals(plain.temp)


def test_each_table_has_its_own_options_and_each_kind_its_own_reach(analyse, tmp_path):
    dataset, _, _ = line()
    paths = write_members(dataset.assign(salt=dataset.heat**2), tmp_path / "in")
    Path("a.csv").write_text("x,reading\n5.5,7\n99,7\n")
    Path("b.csv").write_text("x;z;value;sigma\n30,5;25;20;2\n")
    analysed, statistics, _ = analyse(
        *("--observations", "a.csv", "--value", "reading", *paths, "--variable=heat", "--field", "heat"),
        *("--absolute-error", 0.5, "--kind", "sst", "--half-width", 1, "--half-width", "sst=2", "--field", "salt"),
        *("--observations", "b.csv", "--variable", "salt", "--touches", "sst=heat", "--vertical-half-width", "salt=4"),
    )
    assert statistics.status.values.tolist() == ["used", "off the grid", "used"]
    assert statistics.sigma.values.tolist() == [0.5, 0.5, 2]
    heat, salt = ((analysed[name] != joined("in")[name]).any("member").values for name in ("heat", "salt"))
    assert np.argwhere(salt).tolist() == [[2, 29], [2, 30], [2, 31]]
    assert np.flatnonzero(heat[0]).tolist() == list(range(2, 9))


def test_a_background_is_analysed_with_a_static_ensemble(analyse, tmp_path):
    dataset, table, predicted = line(members=9)
    *static, background = write_members(dataset, tmp_path / "in")
    table.to_csv("rows.csv", index=False)
    job = ["--field", "heat", "--observations", "rows.csv", "--filter", "etkf", "--static-scale", 0.5]
    analysed, statistics, _ = analyse(*static, "--background", background, *job)
    states, predicted = (own[-1] + (own[:-1] - own[:-1].mean(axis=0)) / 2 for own in (dataset.heat.values, predicted))
    assert listed("out") == [background.name, "statistics.nc"]
    np.testing.assert_allclose(analysed.heat[0], kalman_mean(states, predicted, table), atol=1e-11)
    assert (statistics.spread_after < statistics.spread_before).all()


def test_adaptive_inflation_goes_on_from_the_last_statistics(analyse, tmp_path):
    dataset, table, _ = line()
    job = [*write_members(dataset, tmp_path / "in"), "--field", "heat", "--set", "filter.adaptive=true"]
    table.assign(value=table.value + 4).to_csv("far.csv", index=False)
    table.to_csv("near.csv", index=False)
    _, far, _ = analyse(*job, "--observations", "far.csv", output="first")
    _, fresh, _ = analyse(*job, "--observations", "near.csv", output="fresh")
    _, later, _ = analyse(*job, "--observations", "near.csv", "--previous", "first/statistics.nc")
    assert far.adaptive_inflation > later.adaptive_inflation > 1.5 * fresh.adaptive_inflation


def test_predictions_may_come_from_a_file(analyse, tmp_path):
    dataset, table, predicted = line()
    table = table.assign(value=table.value**2, sigma=3.0)
    table.assign(variable="radiance").to_csv("rows.csv", index=False)
    pd.DataFrame(predicted.T**2).to_csv("predicted.csv", index=False)
    job = ["--field", "heat", "--observations", "rows.csv", "--predictions", "predicted.csv", "--filter", "etkf"]
    analysed, statistics, _ = analyse(*write_members(dataset, tmp_path / "in"), *job)
    after = kalman_mean(predicted**2, predicted**2, table)
    np.testing.assert_allclose(statistics.departure_after, table.value - after)
    np.testing.assert_allclose(analysed.heat.mean("member"), kalman_mean(dataset.heat.values, predicted**2, table))


def test_a_filter_may_come_from_a_file(analyse, members):
    Path("mine.py").write_text(
        "import dafw\n"
        "class Warmer(dafw.Filter):\n"
        "    def analyse(self, forecast, problem, rng):\n"
        "        return dafw.Analysis(forecast.replace(state=forecast.state + 1))\n"
    )
    analysed, _, _ = analyse(*members, "--field", "temp", "--observations", TABLE, "--filter", "mine.py")
    assert analysed.temp.equals(forecast().temp + 1)


def test_without_a_field_the_candidates_are_listed(command, members):
    errors = refusal(command, *members, "--observations", TABLE)
    assert "--field" in errors and "temp (depth, lat, lon)" in errors and "  lon" not in errors


def rewritten(change):
    return lambda path: change(xr.load_dataset(path)).to_netcdf(path)


def cut_short(path):
    path.write_bytes(path.read_bytes()[:-2000])


def classic_and_cut_short(path):
    xr.load_dataset(path).to_netcdf(path, format="NETCDF3_64BIT")
    cut_short(path)


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (cut_short, "not a whole"),
        (classic_and_cut_short, "cut short"),
        (lambda path: path.write_bytes(b""), "empty"),
        (Path.unlink, "does not exist"),
        (rewritten(lambda data: data.drop_vars("salt")), "lacks the variable salt"),
        (rewritten(lambda data: data.isel(lon=slice(1, None))), "lon: 29"),
        (rewritten(lambda data: data.assign_coords(lon=data.lon + 0.01)), "lon differs"),
        (rewritten(lambda data: data.assign(temp=data.temp.assign_attrs(units="K"))), "units 'K'"),
        (rewritten(lambda data: data.assign(eta=data.eta.where(data.lon < 152))), "no finite value of eta"),
        (rewritten(lambda data: data.assign(eta=data.eta.fillna(0))), "has values of eta"),
    ],
)
def test_a_bad_member_is_refused_by_name(command, members, damage, words):
    damage(members[7])
    errors = refusal(command, *members, *JOB)
    assert str(members[7]) in errors and words in errors


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--filter", "ienks"], "model"),
        (["--filter", "es-mda"], "model"),
        (["--filter", "smc"], "model"),
        (["--filter", "etkf", "--half-width", 50], "not localised"),
        (["--half-width", 50, "--half-width", "tmep=20"], "'temp'"),
        (["--field", "tmep"], "'temp'"),
        (["--bounds", "temp=3"], "LOW,HIGH"),
        (["--previous", KEY / "forecast.nc"], "not the statistics"),
        (["--previous", "absent.nc"], "absent.nc"),
    ],
)
def test_a_bad_option_is_refused(command, members, options, words):
    assert words in refusal(command, *members, *CHOSEN, "--observations", TABLE, *options)


def test_inputs_are_never_overwritten(command, members):
    before = digests(members)
    Path("link").symlink_to(members[0].parent)
    status, _, errors = command("analyse", *members, *JOB, "-o", "link")
    assert status == 2 and "would overwrite the input" in errors
    assert "would both be written" in refusal(command, *members, shutil.copy(members[0], "."), *JOB)
    assert "the same file" in refusal(command, *members, members[0], *JOB)
    assert "after its --observations" in refusal(command, *members, "--value", "value", *JOB)
    assert digests(members) == before


def in_a_process(preparation, members, output):
    script = f"import os, resource, signal, sys, dafw\n{preparation}\ndafw.main(sys.argv[1:])"
    return python("-c", script, "analyse", *members, *JOB, "-o", output)


KILL = """
class Killer:
    @dafw.hookimpl
    def dafw_progress(self, completed, total):
        if completed == total - 3:
            os.kill(os.getpid(), signal.SIGKILL)
plugin = dafw.use_plugin(Killer())
plugin.__enter__()
"""


@posix
def test_a_killed_job_leaves_nothing_that_looks_finished(analyse, members):
    before = digests(members)
    assert in_a_process(KILL, members, "out").returncode == -signal.SIGKILL
    assert list(Path("out").rglob("*.part")) and not list(Path("out").rglob("*.nc"))
    assert analyse(*members, *JOB)[0].identical(analyse(*members, *JOB, output="clean")[0])
    assert listed("out") == listed("clean")
    assert digests(members) == before


@posix
@pytest.mark.parametrize("room", [20_000, 500_000])
def test_a_full_disk_gives_a_clear_error_and_keeps_the_last_result(analyse, members, room):
    analyse(*members, *JOB, "--no-clip")
    with netCDF4.Dataset(members[-1], "a") as file:  # only this member is larger than the working copy
        file.createDimension("ballast", 100_000)
        file.createVariable("ballast", "f8", "ballast")[:] = 1
    files = [*members, *Path("out").iterdir()]
    before = digests(files)
    ended = in_a_process(f"resource.setrlimit(resource.RLIMIT_FSIZE, ({room}, {room}))", members, "out")
    assert ended.returncode == 2 and "could not write" in ended.stderr and "Traceback" not in ended.stderr
    assert ("working copy" if room < 100_000 else members[-1].name) in ended.stderr
    assert digests(files) == before and len(listed("out")) == 13
