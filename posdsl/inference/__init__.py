"""Likelihood ratio tests and the bootstrap, and the workers that run their resamples."""
