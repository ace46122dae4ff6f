"""The estimators that weight by a truncation bridge, PQB and IPQW."""
