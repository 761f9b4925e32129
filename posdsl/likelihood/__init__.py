"""Running `maximum_likelihood`, and saying when a fit needs it."""
