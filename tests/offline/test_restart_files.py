"""`dafw analyse` on folders, pieces and plain HDF5, with --at and hooks: its answers, warnings and refusals."""

import re
import shutil
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from make_restarts import DEPTH, LAT, LON, NX, NY, NZ, WET, smooth, write
from plain_letkf import etkf
from restarts import (
    CICE,
    LOCAL,
    MEMBERS,
    MOM6,
    NEMO,
    ROMS,
    ROWS,
    assert_analysed,
    assert_only_changed,
    at_rows,
    contents,
    ensemble,
    nemo_ensemble,
    nemo_field,
    plain_analysis,
)

EAST, NORTH = {"units": "degrees_east"}, {"units": "degrees_north"}
HDF5_FILES = [f"{member}.h5" for member in MEMBERS]
VEROS = {"--field": "core/temp", "--grid": "grid.nc", "--mask": "wet", "--dimensions": "x,y,z,slot"}
VEROS |= {"--halo": "x=2,y=2", "--at": "slot=tau"}
TAUS = [1, 2, 0, 1, 1, 2]
INNER = np.s_[2:-2, 2:-2]


@pytest.fixture
def before_any_work(monkeypatch):
    def begin(*arguments):
        pytest.fail("the analysis began")

    monkeypatch.setattr("dafw._offline.engine.run", begin)


def rename_rows(variable):
    pd.read_csv("observations.csv").assign(variable=variable).to_csv("observations.csv", index=False)


def assert_says(text, *words):
    assert all(str(word) in text for word in words), text


def write_veros_grid(columns=NX):
    grid = {"lon": ("x y", LON.T[:columns], EAST), "lat": ("x y", LAT.T[:columns], NORTH)}
    grid["z"] = ("z", DEPTH[::-1], {"units": "m", "positive": "down"})
    write(Path("grid.nc"), grid | {"wet": ("x y", np.int8(WET.T[:columns]))})


@pytest.fixture
def veros(imitate):
    """Plain HDF5 files whose fields are (x, y, z, 3), bottom first, with two ghost cells on each side."""
    imitate("nemo")
    rename_rows("temp")
    write_veros_grid()
    rng = np.random.default_rng(1)
    for name, tau in zip(HDF5_FILES, TAUS, strict=True):
        temp = rng.normal(size=(NX + 4, NY + 4, NZ, 3))
        temp[INNER] = (np.array([8 + smooth(rng) for _ in range(3)]) * WET).T
        with h5py.File(name, "w") as file:
            core = file.create_group("core")
            core.create_dataset("temp", data=temp, compression="gzip", chunks=temp.shape)
            core.create_dataset("salt", data=np.full(temp.shape, 35.0), compression="gzip")
            core["psi"], core["tau"], core["time"] = rng.normal(size=(NX + 4, NY + 4, 3)), tau, 86400.0
            file["averages/count"] = 3


def veros_options(**changed):
    options = VEROS | {f"--{name}": value for name, value in changed.items()}
    return [*(f"{flag}={value}" for flag, value in options.items() if value is not None), *LOCAL]


def inner_field(folder, name):
    """As (member, slot, ..., y, x)."""
    members = []
    for path in HDF5_FILES:
        with h5py.File(Path(folder, path)) as file:
            members.append(file["core"][name][INNER].T)
    return np.array(members)


def hdf5_but_inside(path, changed):
    """All that a file holds, but for the values of some datasets inside their halo."""
    found = []

    def add(name, item):
        found.append((name, dict(item.attrs)))
        if isinstance(item, h5py.Dataset):
            values = item[...]
            if name in changed:
                values[INNER] = 0
            found.append((item.dtype, item.shape, item.chunks, item.compression, values.tobytes()))

    with h5py.File(path) as file:
        add("/", file)
        file.visititems(add)
    return found


def assert_veros_analysed(slots, names):
    predicted = at_rows(inner_field(".", "temp")[range(len(slots)), slots, -1])
    for name in names:
        forecast = inner_field(".", name)
        assert_analysed(inner_field("out", name), plain_analysis(forecast, predicted), forecast)
    changed = [f"core/{name}" for name in names]
    assert all(hdf5_but_inside(Path("out", path), changed) == hdf5_but_inside(path, changed) for path in HDF5_FILES)


def set_taus(taus):
    for path, tau in zip(HDF5_FILES, taus, strict=True):
        with h5py.File(path, "a") as file:
            file["core/tau"][()] = tau


@pytest.mark.parametrize(("at", "slot"), [("tau", 0), ("tau", 2), ("1", 1)])
def test_plain_hdf5_is_changed_inside_its_halo_and_nothing_is_added(veros, analyse_restarts, at, slot):
    set_taus([slot if at == "tau" else 0] * 6)
    analyse_restarts(*veros_options(at=f"slot={at}"), members=HDF5_FILES)
    assert_veros_analysed([slot] * 6, ["temp"])


def test_each_member_is_seen_at_its_own_stored_index(veros, analyse_restarts):
    analyse_restarts(*veros_options(), members=HDF5_FILES)
    forecast, found = (inner_field(folder, "temp")[range(6), TAUS] for folder in (".", "out"))
    assert_analysed(found, plain_analysis(forecast, at_rows(forecast[:, -1])), forecast)


def test_a_field_of_another_rank_is_matched_by_length(veros, analyse_restarts):
    set_taus([2] * 6)
    for path in HDF5_FILES:
        with h5py.File(path, "a") as file:
            file["core/flat"] = file["core/psi"][..., 0]
    analyse_restarts(*veros_options(), "--field", "core/flat", members=HDF5_FILES)
    assert_veros_analysed([2] * 6, ["temp", "flat"])


def test_a_hook_sees_the_halo_and_may_change_any_variable(veros, analyse_restarts):
    set_taus([1] * 6)
    Path("hook.py").write_text(
        "def reconcile(analysed, forecast):\n    return analysed.assign(salt=analysed.temp - forecast.temp)\n"
    )
    analyse_restarts(*veros_options(hook="hook.py"), members=HDF5_FILES)
    forecast = inner_field(".", "temp")
    assert_analysed(inner_field("out", "temp"), plain_analysis(forecast, at_rows(forecast[:, 1, -1])), forecast)
    with h5py.File(HDF5_FILES[2]) as source, h5py.File(Path("out", HDF5_FILES[2])) as result:
        assert np.array_equal(result["core/salt"][...], result["core/temp"][...] - source["core/temp"][...])


@pytest.mark.parametrize(
    ("changed", "words"),
    [
        ({"dimensions": "y,x,z,slot"}, [HDF5_FILES[0], "--dimensions"]),
        ({"dimensions": "x,y,z,slot,more"}, [HDF5_FILES[0], "--dimensions"]),
        ({"dimensions": "x,y,x,slot"}, ["--dimensions", "x"]),
        ({"dimensions": None}, [HDF5_FILES[0], "--dimensions"]),
        ({"halo": None}, [HDF5_FILES[0], "grid.nc", "--halo"]),
        ({"halo": "x=1,y=2"}, [HDF5_FILES[0], "grid.nc"]),
        ({"halo": "x=2,why=2"}, ["--halo", "why"]),
        ({"halo": "x=-2,y=2"}, ["--halo"]),
        ({"halo": "x=7,y=2"}, ["--halo"]),
        ({"at": None}, ["--at slot=", "tau"]),
        ({"at": "slot=3"}, ["slot", "3"]),
        ({"at": "slot=tua"}, ["tua", "tau"]),
        ({"at": "slto=tau"}, ["slto", "slot"]),
        ({"at": "slot=time"}, [HDF5_FILES[0], "time"]),
        ({"at": "slot"}, ["--at"]),
        ({"field": "core/tmep"}, ["tmep", "temp"]),
    ],
    ids=str,
)
def test_a_wrong_description_is_refused(veros, refused, before_any_work, changed, words):
    set_taus([1] * 6)
    assert_says(refused(*veros_options(**changed), members=HDF5_FILES), *words)


def test_a_stored_index_out_of_range_is_refused(veros, refused, before_any_work):
    set_taus([1, 1, 1, 3, 1, 1])
    assert_says(refused(*veros_options(), members=HDF5_FILES), HDF5_FILES[3], "tau", 3)


def test_a_grid_of_another_size_is_refused_for_plain_hdf5(veros, refused, before_any_work):
    set_taus([1] * 6)
    write_veros_grid(columns=NX - 1)
    assert_says(refused(*veros_options(), members=HDF5_FILES), "grid.nc", NX - 1, NX)


@pytest.mark.parametrize(("kind", "options", "along"), [("nemo", NEMO, "x"), ("mom6", MOM6, "xh")])
def test_a_grid_of_another_size_is_refused(imitate, refused, before_any_work, kind, options, along):
    imitate(kind)
    xr.load_dataset(options[-1]).isel({along: slice(1, None)}).to_netcdf(options[-1])
    assert_says(refused(*options, *LOCAL), options[-1], NX - 1, NX)


def split_as_fms(member, cuts=((0, 3), (3, NY))):
    for path in list(Path(member).glob("*.nc")):
        whole = xr.load_dataset(path, decode_cf=False)
        boxes = [(rows, columns) for rows in cuts for columns in ((0, 6), (6, NX))]
        for number, ((south, north), (west, east)) in enumerate(boxes):
            piece = whole.isel(lath=slice(south, north), lonh=slice(west, east)).copy(deep=True)
            piece.lath.attrs["domain_decomposition"] = np.int32([1, NY, south + 1, north])
            piece.lonh.attrs["domain_decomposition"] = np.int32([1, NX, west + 1, east])
            piece.assign_attrs(NumFilesInSet=np.int32(len(boxes))).to_netcdf(f"{path}.{number:04}")
        path.unlink()


def fms_field(folder, file, name):
    pieces = [ensemble(folder, f"{file}.{number:04}", name) for number in range(4)]
    return np.block([pieces[:2], pieces[2:]])


def test_fms_pieces_are_placed_and_written_back(imitate, analyse_restarts):
    imitate("mom6")
    for member in MEMBERS:
        split_as_fms(member)
    analyse_restarts(*MOM6, *LOCAL, "--no-clip")
    predicted = at_rows(fms_field(".", "MOM.res.nc", "Temp")[:, 0, 0])
    for file, name in (("MOM.res.nc", "Temp"), ("MOM.res_1.nc", "h2")):
        forecast = fms_field(".", file, name)
        assert_analysed(fms_field("out", file, name), plain_analysis(forecast, predicted), forecast)
    assert set(contents("out/mem002")) == set(contents("mem002"))
    for path in Path("out/mem002").iterdir():  # a checksum spans all pieces, so even one of land must lose it
        with netCDF4.Dataset(path) as piece:
            assert not any("checksum" in variable.ncattrs() for variable in piece.variables.values())


def split_with_halos(member):
    """Two pieces, which each hold a stale copy of the other's nearest column."""
    fields = {name: nemo_field(member, name) for name in ("tn", "tb")}
    shutil.rmtree(member)
    for number, (west, east, halo) in enumerate([(0, 5, -1), (3, NX, 0)]):
        variables = {"nav_lev": ("nav_lev", DEPTH)}
        for name, values in fields.items():
            own = values[..., west:east].copy()
            own[..., halo] += 100 * WET[:, west:east][:, halo]
            variables[name] = ("time_counter nav_lev y x", own)
        place = {"number_total": 2, "number": number, "size_global": [NX, NY], "size_local": [east - west, NY]}
        place |= {"position_first": [west + 1, 1], "position_last": [east, NY]}
        place |= {"halo_size_start": [number, 0], "halo_size_end": [1 - number, 0]}
        place = {f"DOMAIN_{name}": np.int32(value) for name, value in place.items()}
        write(Path(member, f"restart_{number:04}.nc"), variables, "time_counter", **place)


def test_the_halos_of_pieces_are_not_read_and_get_their_neighbours_analysis(imitate, analyse_restarts):
    imitate("nemo")
    forecast = nemo_ensemble(".", "tn")
    for member in MEMBERS:
        split_with_halos(member)
    analyse_restarts(*NEMO, *LOCAL)
    west, east = (ensemble("out", f"restart_{number:04}.nc", "tn") for number in range(2))
    expected = plain_analysis(forecast, at_rows(forecast[:, 0, 0]))
    assert_analysed(np.concatenate([west[..., :-1], east[..., 1:]], axis=-1), expected, forecast)
    assert np.array_equal(west[..., -2:], east[..., :2])
    assert_only_changed(["tn", "tb"])


@pytest.mark.parametrize("members", [["mem001"], ["mem004"], MEMBERS])
def test_a_missing_nemo_piece_is_refused(imitate, refused, before_any_work, members):
    imitate("nemo")
    for member in members:
        Path(member, "restart_0001.nc").unlink()
    assert_says(refused(*NEMO, *LOCAL), members[0], "restart_", "piece")


def test_a_missing_fms_piece_is_refused(imitate, refused, before_any_work):
    imitate("mom6")
    for member in MEMBERS:
        split_as_fms(member)
    Path("mem003/MOM.res_1.nc.0002").unlink()
    assert_says(refused(*MOM6, *LOCAL), "mem003", "MOM.res_1.nc", "piece")


def test_a_piece_that_is_cut_short_is_refused(imitate, refused, before_any_work):
    imitate("nemo")
    path = Path("mem005/restart_0002.nc")
    path.write_bytes(path.read_bytes()[:-200])
    assert_says(refused(*NEMO, *LOCAL), "mem005", path.name, "cut short")


def test_a_dimension_belongs_to_its_file(imitate, analyse_restarts):
    imitate("mom6")
    rng = np.random.default_rng(2)
    for member in MEMBERS:
        write(Path(member, "A.res.nc"), {"berg": ("lonh", rng.normal(size=4))})
        write(Path(member, "ice.res.nc"), {"ice": ("Time Layer lath lonh", [smooth(rng, 5) * WET])}, "Time")
    analyse_restarts(*MOM6, "--field", "ice", *LOCAL)
    predicted = at_rows(ensemble(".", "MOM.res.nc", "Temp")[:, 0, 0])
    for file, name in (("MOM.res.nc", "Temp"), ("ice.res.nc", "ice")):
        forecast = ensemble(".", file, name)
        assert_analysed(ensemble("out", file, name), plain_analysis(forecast, predicted), forecast)


def test_the_other_files_of_a_folder_are_mirrored(imitate, analyse_restarts):
    imitate("nemo")
    for member in MEMBERS:
        Path(member, "logs").mkdir()
        Path(member, "logs", "ocean.output").write_text(f"{member} ended well\n")
        Path(member, "namelist").write_text("&run /\n")
        Path(member, "empty").touch()
        write(Path(member, "icebergs.nc"), {"mass": ("berg", [1.0, 2.0])})
    analyse_restarts(*NEMO, *LOCAL)
    analyse_restarts(*NEMO, *LOCAL)  # over the first result
    assert_only_changed(["tn", "tb"])
    for member in MEMBERS:
        source, result = contents(member), contents(Path("out", member))
        assert all(result[path] == held for path, held in source.items() if not path.name.startswith("restart"))


def test_members_whose_outputs_would_collide_are_refused(imitate, refused, before_any_work):
    imitate("roms")
    files = [Path(member, "roms_rst.nc") for member in MEMBERS]
    assert_says(refused(*ROMS, *LOCAL, members=files), *files[:2], "both")
    shutil.copytree("truth", "other/mem002")
    assert_says(refused(*ROMS, *LOCAL, members=[*MEMBERS, "other/mem002"]), Path("other/mem002"), "both")


@pytest.mark.parametrize("output", [".", "mem001", "mem001/analysis"])
def test_an_output_among_the_members_is_refused(imitate, command, before_any_work, output):
    imitate("nemo")
    before = contents(".")
    status, _, errors = command("analyse", *MEMBERS, *NEMO, *LOCAL, "-o", output)
    assert status == 2 and "mem001" in errors
    assert contents(".") == before


def test_tiles_with_the_same_variables_are_refused(imitate, refused, before_any_work):
    imitate("mom6")
    for member in MEMBERS:
        for tile in (1, 2):
            shutil.copy(Path(member, "MOM.res.nc"), Path(member, f"fv_core.res.tile{tile}.nc"))
        Path(member, "MOM.res.nc").unlink()
    assert_says(refused(*MOM6, *LOCAL), "mem001", "fv_core.res.tile1.nc", "fv_core.res.tile2.nc", "Temp")


@pytest.mark.parametrize(
    ("choices", "words"),
    [
        (["ocean_time=newest"], ["--at two=", "nrhs"]),
        (["ocean_time=newest", "two=nrhs"], ["mem001", "nrhs", "nrhs-1"]),
        (["ocean_time=newest", "two=newest"], ["two", "newest"]),
        (["ocean_time=2", "two=0"], ["ocean_time", "2"]),
        (["ocean_time=newest", "two=0", "two=1"], ["two"]),
    ],
    ids=str,
)
def test_a_missing_or_bad_choice_of_slice_is_refused(imitate, refused, before_any_work, choices, words):
    imitate("roms")
    assert_says(refused("--field", "temp", *(f"--at={choice}" for choice in choices), *LOCAL), *words)


FAILING_HOOK = """def {signature}:
    if float(member.sshn.sum()) == {total!r}:
        raise ValueError("no such sea")
    return member
"""


@pytest.mark.parametrize("signature", ["derive(member)", "reconcile(member, forecast)"])
def test_an_error_in_a_hook_names_its_line_and_the_member(imitate, command, signature):
    imitate("nemo")
    for member in MEMBERS:
        for path in Path(member).iterdir():
            with netCDF4.Dataset(path, "a") as file:
                file["sshn"][...] = member == "mem004"
    Path("hook.py").write_text(FAILING_HOOK.format(signature=signature, total=60.0))
    status, _, errors = command("analyse", *MEMBERS, *NEMO, *LOCAL, "--hook", "hook.py", "-o", "out")
    assert status != 0 and not Path("out").exists()
    assert_says(errors, "hook.py", "mem004", "no such sea")
    assert re.search(r"(line |:)3\b", errors)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("def derive(member)\n", ["hook.py", "1"]),
        ("def derived(member):\n    return member\n", ["hook.py", "derive", "reconcile"]),
        ("def derive(member):\n    member.tn\n", ["derive", "mem001", "Dataset"]),
        ("def reconcile(analysed, forecast):\n    return analysed.isel(x=[0])\n", ["reconcile", "mem001"]),
        ("def reconcile(analysed, forecast):\n    return analysed.where(analysed.tn < 8)\n", ["reconcile", "mem001"]),
    ],
)
def test_a_faulty_hook_writes_nothing(imitate, command, text, words):
    imitate("nemo")
    Path("hook.py").write_text(text)
    status, _, errors = command("analyse", *MEMBERS, *NEMO, *LOCAL, "--hook", "hook.py", "-o", "out")
    assert status != 0 and not Path("out").exists()
    assert_says(errors, *words)


def test_a_row_of_a_variable_that_no_hook_derives_is_not_used_in_silence(imitate, command):
    imitate("cice")
    _, shown, errors = command("analyse", *MEMBERS, *CICE, *LOCAL, "-o", "out")
    assert re.search(r"\baice\b", shown + errors)


@pytest.mark.parametrize("output", [[], ["-o", "out"]])
def test_a_dry_run_describes_the_fields_and_rows_and_writes_nothing(imitate, command, before_any_work, output):
    imitate("roms")
    with Path("observations.csv").open("a") as table:
        table.write("0,temp,100,0,0,8,0.1\n")
    before = contents(".")
    status, shown, errors = command("analyse", *MEMBERS, *ROMS, *LOCAL, "--dry-run", *output)
    assert status == 0, errors
    assert_says(shown, "temp", "zeta", "two", "s_rho", "used", "off the grid")
    assert contents(".") == before and not Path("out").exists()


def test_an_unchosen_twin_is_warned_of(imitate, analyse_restarts):
    imitate("nemo")
    assert re.search(r"\btb\b", analyse_restarts("--field", "tn", "--grid", "mesh_mask.nc", *LOCAL))
    said = analyse_restarts(*NEMO, *LOCAL)
    assert not re.search("twin|same|sshb|checksum", said)


def test_two_members_that_are_the_same_are_warned_of(imitate, analyse_restarts):
    imitate("nemo")
    shutil.copytree("mem002", "mem005", dirs_exist_ok=True)
    said = analyse_restarts(*NEMO, *LOCAL)
    assert_says(said, "mem002", "mem005", "same")
    assert "mem003" not in said


def test_only_a_changed_variable_loses_its_checksum_and_that_is_said(imitate, analyse_restarts):
    imitate("mom6")
    said = analyse_restarts("--field", "Temp", "--grid", "ocean_static.nc", *LOCAL)
    assert said.count("checksum attribute") == 1
    with netCDF4.Dataset("mem003/MOM.res.nc") as source, netCDF4.Dataset("out/mem003/MOM.res.nc") as result:
        assert "checksum" not in result["Temp"].ncattrs()
        assert result["h"].checksum == source["h"].checksum
    assert Path("out/mem003/MOM.res_1.nc").read_bytes() == Path("mem003/MOM.res_1.nc").read_bytes()


def test_a_variable_that_a_hook_changes_loses_its_checksum(imitate, analyse_restarts):
    imitate("mom6")
    Path("hook.py").write_text("def reconcile(analysed, forecast):\n    return analysed.assign(h2=analysed.h)\n")
    analyse_restarts("--field", "Temp", "--grid", "ocean_static.nc", *LOCAL, "--hook", "hook.py")
    with netCDF4.Dataset("out/mem003/MOM.res.nc") as first, netCDF4.Dataset("out/mem003/MOM.res_1.nc") as second:
        assert np.array_equal(second["h2"][...], first["h"][...])
        assert "checksum" in first["h"].ncattrs() and "checksum" not in second["h2"].ncattrs()


def test_a_background_may_be_a_folder(imitate, analyse_restarts):
    imitate("nemo")
    analyse_restarts(*NEMO, *LOCAL, "--background", "mem006", members=MEMBERS[:5])
    assert sorted(path.name for path in Path("out").iterdir()) == ["mem006", "statistics.nc"]
    states = nemo_ensemble(".", "tn")
    static = states[5] + states[:5] - states[:5].mean(axis=0)
    expected = plain_analysis(static, at_rows(static[:, 0, 0])).mean(axis=0)
    assert_analysed(nemo_field("out/mem006", "tn"), expected, states[5])


def test_the_increments_of_a_folder_are_one_joined_file(imitate, analyse_restarts):
    imitate("nemo")
    analyse_restarts(*NEMO, *LOCAL, "--increments")
    increments = [xr.load_dataset(f"out/{member}.nc") for member in MEMBERS]
    forecast = nemo_ensemble(".", "tn")
    found = np.where(WET, forecast + [own.tn.values for own in increments], forecast)
    assert_analysed(found, plain_analysis(forecast, at_rows(forecast[:, 0, 0])), forecast)
    assert "sshn" not in increments[0]
    assert not [name for name in increments[0].attrs if name.startswith("DOMAIN_")]


def roms_by_global_etkf(name):
    table, forecast = pd.read_csv("observations.csv"), ensemble(".", "roms_rst.nc", name)[:, 0]
    predicted = at_rows(ensemble(".", "roms_rst.nc", "temp")[:, 0, 1, -1])
    return etkf(forecast, predicted, table.value.values, table.sigma.values), forecast


def test_a_global_filter_changes_every_slice(imitate, analyse_restarts):
    imitate("roms")
    analyse_restarts(*ROMS, *ROWS, "--filter", "etkf")
    for name in ("temp", "zeta"):
        assert_analysed(ensemble("out", "roms_rst.nc", name)[:, 0], *roms_by_global_etkf(name))


def test_a_filter_in_memory_copies_every_slice_of_a_member(imitate, analyse_restarts):
    imitate("roms")
    analyse_restarts(*ROMS, *ROWS, "--filter", "bootstrap")
    parents = []
    for name in ("temp", "zeta"):
        forecast, found = (ensemble(folder, "roms_rst.nc", name) for folder in (".", "out"))
        known = {member[0][..., WET].tobytes(): number for number, member in enumerate(forecast)}
        parents.append([known[member[0][..., WET].tobytes()] for member in found])
        assert np.array_equal(found[:, 1], forecast[:, 1])
    assert parents[0] == parents[1] and len(set(parents[0])) < len(MEMBERS)


def test_a_member_may_have_more_pieces_than_stay_open(imitate, analyse_restarts, monkeypatch):
    imitate("nemo")
    monkeypatch.setattr("dafw._offline.restarts.open_files._MOST", 1)
    analyse_restarts(*NEMO, *LOCAL)
    forecast = nemo_ensemble(".", "tn")
    assert_analysed(nemo_ensemble("out", "tn"), plain_analysis(forecast, at_rows(forecast[:, 0, 0])), forecast)


@pytest.mark.parametrize("members", [["mem004"], MEMBERS])
def test_a_missing_piece_is_refused_though_nothing_counts_the_pieces(imitate, refused, before_any_work, members):
    imitate("nemo")
    for member in members:
        Path(member, "restart_0001.nc").unlink()
        for path in Path(member).iterdir():
            with netCDF4.Dataset(path, "a") as file:
                file.delncattr("DOMAIN_number_total")
    assert_says(refused(*NEMO, *LOCAL), members[0], "piece")


def test_one_piece_is_not_taken_for_a_member(imitate, refused, before_any_work):
    imitate("nemo")
    pieces = [shutil.copy(Path(member, "restart_0000.nc"), f"{member}.nc") for member in MEMBERS]
    assert_says(refused(*NEMO, *LOCAL, members=pieces), pieces[0])


def test_each_member_has_its_own_newest_record(imitate, analyse_restarts):
    imitate("roms")
    forecast = ensemble(".", "roms_rst.nc", "temp")
    with netCDF4.Dataset("mem003/roms_rst.nc", "a") as file:
        for name in ("ocean_time", "nrhs", "kstp", "zeta", "temp"):
            file[name][...] = file[name][...][::-1]
    analyse_restarts(*ROMS, *LOCAL)
    found = ensemble("out", "roms_rst.nc", "temp")
    found[2] = found[2, ::-1].copy()
    assert_analysed(found[:, 0], plain_analysis(forecast[:, 0], at_rows(forecast[:, 0, 1, -1])), forecast[:, 0])
    assert np.array_equal(found[:, 1], forecast[:, 1])


def test_a_hook_may_change_its_dataset_in_place(imitate, analyse_restarts):
    imitate("nemo")
    Path("hook.py").write_text(
        "def derive(member):\n    member['warmth'] = member.tn * 2\n    return member\n"
        "def reconcile(analysed, forecast):\n    analysed.sshn.values[...] += 1\n    analysed['kt'] += 1\n"
        "    return analysed\n"
    )
    analyse_restarts(*NEMO, *LOCAL, "--hook", "hook.py")
    for name in ("sshn", "kt"):
        assert np.array_equal(ensemble("out", "restart_0001.nc", name), ensemble(".", "restart_0001.nc", name) + 1)
    assert_only_changed(["tn", "tb", "sshn", "kt"])


def test_a_flat_field_with_time_levels_is_analysed(veros, analyse_restarts):
    set_taus([2] * 6)
    analyse_restarts(*veros_options(), "--field", "core/psi", members=HDF5_FILES)
    assert_veros_analysed([2] * 6, ["temp", "psi"])
