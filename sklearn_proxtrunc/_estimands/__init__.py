"""What can be asked of an estimator."""
