"""Writes a controller as a C header and an object file, which need no Python."""
