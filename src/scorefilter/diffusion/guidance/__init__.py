"""How an observation steers the reverse SDE from the prior to the posterior."""
