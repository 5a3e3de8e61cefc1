"""Runs an external program as a model."""
