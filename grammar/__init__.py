"""Spec text to syntax tree, and the errors that point into it."""
