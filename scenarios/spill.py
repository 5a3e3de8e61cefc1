"""From a CSV file of samples and one of stations to the forecast of a spill.

python -m dafw_scenarios.spill samples.csv stations.csv --mass 2470 --threshold 5

The samples have the columns time (hours since the release), x (km below it) and value (µg/L). The stations have x and
discharge (m³/s). If they have a column station too, the samples may give that in place of x. If there are
no samples yet, name only the file of stations.
"""

import warnings

import click
import numpy as np
import pandas as pd
import xarray as xr

import dafw
from dafw_transport import spill


def interval(values: dafw.Array, weights: dafw.Array) -> str:
    """The median and the 90% interval over the members that have a value."""
    if not (known := np.isfinite(values) & (weights > 0)).any():
        return "-"
    low, middle, high = dafw.Sample(values[known], weights=weights[known] / weights[known].sum()).quantiles(
        [0.05, 0.5, 0.95]
    )[:, 0]
    return f"{middle:.3g} ({low:.3g} to {high:.3g})"


def described(passage: xr.Dataset) -> dict[str, str]:
    """A row of the table: the chances that the threshold is reached from now on and by now, and the intervals."""
    weights = passage.weight.values
    chance = weights @ (passage.arrival.notnull() | passage.arrived).values
    found = {name: interval(passage[name].values, weights) for name in ("arrival", "peak_time", "peak", "departure")}
    return {"chance": f"{chance:.2f}", **found, "already": f"{weights @ passage.arrived.values:.2f}"}


def read(samples: str | None, stations: str) -> tuple[dafw.Observations | None, dafw.Array, dafw.Array]:
    """The samples if there are any, and the stations' places and discharges."""
    # The reader of observations copes with any encoding and layout, so the places go through it as times.
    table = dafw.read_observations(stations, time="x", value="discharge", units="m3/s")
    observations = None if samples is None else read_samples(samples, table)
    return observations, table.time, np.asarray(table.value)


def read_samples(path: str, stations: dafw.Observations) -> dafw.Observations | None:
    """The samples at their places, or None if the file has only its header."""
    try:
        samples = dafw.read_observations(path, units="ug/L")
    except dafw.InputError as error:
        if "no rows below the header" in str(error):
            return None
        raise
    if samples.x is None and samples.station is not None and stations.station is not None:
        places = {name: x for name, x in zip(stations.station, stations.time, strict=True) if name in samples.station}
        return dafw.read_observations(path, units="ug/L", places=places or None)
    return samples


@click.command(help=__doc__)
@click.argument("samples", metavar="[SAMPLES]", type=click.Path(exists=True, dir_okay=False))
@click.argument("stations", metavar="STATIONS", type=click.Path(exists=True, dir_okay=False), required=False)
@click.option("--mass", type=float, required=True, help="The mass that was released, in grams.")
@click.option("--threshold", type=float, required=True, help="The concentration that matters, in µg/L.")
@click.option("--plot", metavar="FILE", help="Draw the passage at the last station.")
@click.option("--duration", type=float, default=0.0, help="How long the release lasts, in hours.")
def main(
    samples: str, stations: str | None, mass: float, threshold: float, plot: str | None, duration: float = 0.0
) -> None:
    try:
        observations, places, discharge = read(None, samples) if stations is None else read(samples, stations)
        run = dafw.Run(spill(observations, places, discharge, mass, duration=duration))
        run.step()
        known = "With no samples" if observations is None else f"After {run.time:g} h"
        click.echo(f"{known}. Medians, with 90% intervals; times are hours since the release.")
        rows = []
        for x in places[places > 0]:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".* is already (reached|falling)")  # the table says so
                passage = dafw.passage(run, x, threshold)
            rows.append({"x": x, **described(passage)})
        click.echo(pd.DataFrame(rows).to_string(index=False))
        if plot:
            dafw.plot(passage, plot)
    except dafw.DafwError as error:
        raise click.UsageError(str(error)) from None


if __name__ == "__main__":
    main()
