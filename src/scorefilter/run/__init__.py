"""One run: the problem, the time loop, the recorder and the warnings."""
