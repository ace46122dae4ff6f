"""Any estimand, posed for an estimator's fits: the statistics that it takes, and their sum."""
