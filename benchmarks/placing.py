"""How long it takes to read a curvilinear grid and to place 100,000 observations on it, as the grid grows tenfold."""

import time

import numpy as np
import xarray as xr

import dafw


def seconds(columns, observations=100_000):
    side, rng = round(columns**0.5), np.random.default_rng(0)

    def places(along, up):
        return 150 + 60 * along + 8 * np.sin(3 * up), -50 + 50 * up + 6 * np.sin(4 * along)

    lon, lat = places(*np.meshgrid(*[np.linspace(0, 1, side)] * 2))
    data = xr.Dataset(
        {"t": (("j", "i"), lat)}, {"lon": (("j", "i"), (lon + 180) % 360 - 180), "lat": (("j", "i"), lat)}
    )
    wanted = np.column_stack(places(*rng.uniform(0.01, 0.99, (2, observations))))
    began = time.process_time()
    space = dafw.Space.from_dataset(data)
    read = time.process_time()
    found = space.interpolate(lat.reshape(1, -1), wanted)[0]
    ended = time.process_time()
    assert abs(found - wanted[:, 1]).max() < 1e-8
    return read - began, ended - read


def main():
    seconds(100, 10)
    before = None
    for columns in (10**5, 10**6, 10**7):
        reading, placing = seconds(columns)
        growth = "" if before is None else f", {(reading + placing) / before:.1f} times as long"
        print(f"{columns:>12,} columns: {reading:.2f} s to read, {placing:.2f} s to place{growth}")
        before = reading + placing


if __name__ == "__main__":
    main()
