"""The estimators of the event time's marginal distribution."""
