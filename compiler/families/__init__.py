"""The families of models: one folder each, behind the interface in `base`, and listed in `catalogue`."""
