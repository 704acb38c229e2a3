"""The command line: config checks, progress, checkpoints and loggers."""
