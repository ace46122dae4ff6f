"""The public estimators, and the interface through which inference reaches them."""
