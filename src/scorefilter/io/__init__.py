"""Observation files in; results and checkpoints out."""
