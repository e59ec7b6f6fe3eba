"""Which variants the forest sees: the LASSO and the hub scan."""
