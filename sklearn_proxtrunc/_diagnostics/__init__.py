"""The rule and the wording of each warning about a fit, and the checks of its assumptions."""
