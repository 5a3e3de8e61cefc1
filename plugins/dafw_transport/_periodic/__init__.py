"""Stochastic transport on a periodic line or plane."""
