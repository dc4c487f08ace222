"""MCMC moves, one a file. They know nothing of surveys."""
