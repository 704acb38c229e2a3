"""Random draws, covariances and ring geometry, which every layer above shares."""
