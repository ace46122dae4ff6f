"""One page for a reviewer, made of the other analyses."""
