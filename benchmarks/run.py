"""Prints every speed figure, each beside its baseline: python benchmarks/run.py [SECTION]..."""

import importlib
import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parent.parent / "tests"))  # the plain NumPy baselines are the tests' answer keys

SECTIONS = (
    "whole_runs",
    "subclasses",
    "placing",
    "against_dapper",
    "against_jax",
    "kernels",
    "laws",
    "scaling",
    "convection",
    "reading",
    "analyse",
    "analyse_pieces",
    "processes",
)

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(SECTIONS):
        sys.exit(f"unknown section {', '.join(unknown)}; choose from {', '.join(SECTIONS)}")
    for name in sys.argv[1:] or SECTIONS:
        print(f"\n## {name}\n", flush=True)
        importlib.import_module(name).main()
