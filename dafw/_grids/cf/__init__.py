"""Reads the geometry of a Dataset's variables from CF's attributes, the user's choices and plugins' hints."""
