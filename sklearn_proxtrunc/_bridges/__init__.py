"""The learner contract, the shipped learners, and the machinery that solves a bridge."""
