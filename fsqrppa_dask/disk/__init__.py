"""Paths and URLs, and writing to them whole or not at all."""
