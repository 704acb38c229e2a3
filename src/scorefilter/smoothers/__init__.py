"""The state at each time, given later readings too."""
