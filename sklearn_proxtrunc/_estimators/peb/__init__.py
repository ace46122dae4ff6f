"""The event-bridge estimator, PEB."""
