"""Nonlinear conservation laws on a line: the scalar ones, and shallow water."""
