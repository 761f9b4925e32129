"""Undirected Gaussian models with many variables and few edges, held in memory that follows their data."""
