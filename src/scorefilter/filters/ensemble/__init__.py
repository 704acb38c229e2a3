"""The ensemble Kalman filters, and the analysis that they share."""
