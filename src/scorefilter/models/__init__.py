"""What is filtered: dynamics, sensors, priors and twin experiments."""
