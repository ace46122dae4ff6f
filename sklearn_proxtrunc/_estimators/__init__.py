"""The public estimators. Each lives in one module or folder, with all that is peculiar to it."""
