"""Analyses of the whole population, which all follow from a fit's life table."""
