"""Figures of a result, with matplotlib."""
