"""Generative filters from the literature, each assembled from the parts of `diffusion`."""
