"""What every estimator has in common: what can be asked of it, and the two stages of its fit."""
