"""The public analyses, one to a file. Each reads its input, and hands it to the engine."""
