"""Pickles as numbered plain data, and the steps that open older ones."""
