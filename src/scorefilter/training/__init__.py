"""Training with Lightning, which is slow to import: import this package only to train."""
