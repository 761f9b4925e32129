"""Binary and ordinal pairwise models, fitted by pseudo-likelihood: a regression of each item on all the others."""
