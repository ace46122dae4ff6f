"""Formulas: their terms, the value of each factor, and the columns that those make.

formulaic takes a fifth of a second to import, so only a model with a formula loads this folder.
"""
