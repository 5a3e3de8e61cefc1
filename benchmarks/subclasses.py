"""What empty subclasses and summaries cost. Each is the baseline here, so a ratio near 1 means no cost."""

from timing import header, report, side_by_side, with_new_seeds

import dafw

CELLS = 128


def as_empty_subclass(component: dafw.Component) -> dafw.Component:
    """The same settings in a class of the user's own."""
    fields = [field for field in getattr(component, "__attrs_attrs__", ()) if field.init]
    subclass = type(type(component).__name__, (type(component),), {"__module__": __name__})
    return subclass(**{field.alias: getattr(component, field.name) for field in fields})


def compare(work: str, scenario: dafw.Scenario, variant: str, other: dafw.Scenario) -> None:
    report(work, variant, side_by_side(with_new_seeds(other.run), with_new_seeds(scenario.run)))


def main() -> None:
    header()
    for name in ("twin", "lorenz96"):
        for case, scenario in dafw.load_experiment(name).items():
            parts = {part: as_empty_subclass(getattr(scenario, part)) for part in ("model", "filter", "likelihood")}
            subclassed = scenario.replace(parts, metrics=[as_empty_subclass(metric) for metric in scenario.metrics])
            compare(f"{name}, {case}", scenario, "empty subclasses", subclassed)
    fine = dafw.load_experiment("twin")["koren-bootstrap"].replace({"model.cells": CELLS})
    compare(f"twin on {CELLS} cells", fine, 'keep="summaries"', fine.replace(keep="summaries"))
