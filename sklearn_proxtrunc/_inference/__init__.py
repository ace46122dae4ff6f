"""The bootstrap, comparisons between estimators, and Kendall's test."""
