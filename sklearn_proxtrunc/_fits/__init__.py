"""The arithmetic of each estimator, for a batch of weight vectors. Nothing here warns."""
