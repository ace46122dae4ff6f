"""Reading and validating what users pass: tables, outcomes, weights and roles."""
