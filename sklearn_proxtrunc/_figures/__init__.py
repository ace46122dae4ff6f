"""The public functions that go straight from estimators to a figure."""
