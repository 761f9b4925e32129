"""Full tables of binary or ordinal variables."""
