"""The neural networks of the learned filters."""
