"""Random draws, covariances and checks of settings, which every layer above shares."""
