"""The ocean job of analyse.py, whole and in 12 pieces for each member: python benchmarks/analyse_pieces.py"""

import statistics
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr
from analyse import FIELDS, REFERENCE, analyse, cost, job, members_in, on_job

ACROSS, UP = 4, 3


def boxes(sizes) -> list[dict[str, slice]]:
    def spans(name: str, count: int) -> list[slice]:
        return [slice(part[0], part[-1] + 1) for part in np.array_split(np.arange(sizes[name]), count)]

    return [{"lon": lon, "lat": lat} for lat in spans("lat", UP) for lon in spans("lon", ACROSS)]


def piece_in(folder: Path, number: int) -> Path:
    return folder / f"restart_{number:04}.nc"


def split(member: Path, folder: Path) -> Path:
    """Write a member as NEMO would, with a file for each processor."""
    folder.mkdir(parents=True)
    whole = xr.load_dataset(member, decode_cf=False)
    for number, box in enumerate(boxes(whole.sizes)):
        place = {
            "number_total": ACROSS * UP,
            "number": number,
            "size_global": [whole.sizes[name] for name in box],
            "size_local": [span.stop - span.start for span in box.values()],
            "position_first": [span.start + 1 for span in box.values()],
            "position_last": [span.stop for span in box.values()],
        }
        attributes = {f"DOMAIN_{name}": np.int32(value) for name, value in place.items()}
        whole.isel(box).assign_attrs(attributes).to_netcdf(piece_in(folder, number))
    return folder


def differing_values(member: Path, folder: Path) -> int:
    whole = xr.load_dataset(member, decode_cf=False)
    count = 0
    for number, box in enumerate(boxes(whole.sizes)):
        piece = xr.load_dataset(piece_in(folder, number), decode_cf=False)
        count += sum(np.count_nonzero(piece[name].values != whole[name].isel(box).values) for name in FIELDS)
    return count


def compare(folder: Path, rounds: int) -> None:
    source = job(folder)
    members = [split(member, folder / "pieces" / member.stem) for member in members_in(source)]
    unsplit = on_job(source, folder / "whole")
    in_pieces = analyse(members, source / "observations.csv", folder / "split")
    cost(unsplit)  # compiles, if nothing has yet
    pairs = [(cost(unsplit), cost(in_pieces)) for _ in range(rounds)]
    for label, costs in zip(("whole", f"in {ACROSS * UP} pieces"), zip(*pairs, strict=True), strict=True):
        seconds, peak = statistics.median(own.seconds for own in costs), max(own.megabytes for own in costs)
        print(f"| {label} | {seconds:.1f} s, {peak:.0f} MB |")
    ratios = [pieces.seconds / whole.seconds for whole, pieces in pairs]
    spread = f"{min(ratios):.2f} to {max(ratios):.2f}"
    print(f"| time in pieces over time whole | {statistics.median(ratios):.2f} ({spread}) |")
    differing = sum(differing_values(path, folder / "split" / path.stem) for path in members_in(folder / "whole"))
    print(f"| values that differ | {differing} |")


def main(rounds: int = 3) -> None:
    if not REFERENCE.is_dir():
        print(f"skipped, as {REFERENCE} is absent")
        return
    print("| | measured |\n|---|---|")
    with tempfile.TemporaryDirectory() as temporary:
        compare(Path(temporary), rounds)


if __name__ == "__main__":
    main()
