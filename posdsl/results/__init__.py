"""The content of a result: from a fit, to and from JSON, and into simulated data."""
