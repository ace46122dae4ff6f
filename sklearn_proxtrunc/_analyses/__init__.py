"""The public analyses and figures, one to a file. Each reads its input and calls the engine."""
