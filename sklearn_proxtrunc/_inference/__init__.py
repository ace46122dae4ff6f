"""The one path from data to estimates with intervals, which every analysis follows."""
