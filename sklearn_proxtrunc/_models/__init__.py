"""The classical survival models: risk sets, their curves, and the Cox model."""
