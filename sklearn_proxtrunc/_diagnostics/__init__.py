"""The rules and the wording of every warning about a fit."""
