"""The public analyses and figures. Each sits beside its result."""
