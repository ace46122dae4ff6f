"""What the analyses return: objects that tabulate, print, draw and pickle."""
