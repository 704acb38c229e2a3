"""Nonlinear filtering with score-based diffusion models."""
