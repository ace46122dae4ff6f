"""The distribution of the time from entry to censoring, and the weights it gives."""
