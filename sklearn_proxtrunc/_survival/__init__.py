"""The classical models: risk sets and their curves, Cox's model, and censoring."""
