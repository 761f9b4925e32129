"""Undirected Gaussian models."""
