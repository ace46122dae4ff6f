"""Cox's model for the population: the estimand, its statistic, and the regressor."""
