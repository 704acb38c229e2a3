"""Results as labelled fields: storing their layout, and reading it back."""
