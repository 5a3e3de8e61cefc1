"""Tells kinds of file apart, and reads those that have a specification. It may import `tables`."""
