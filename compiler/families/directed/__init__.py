"""Gaussian models given by a regression of each variable on its parents."""
