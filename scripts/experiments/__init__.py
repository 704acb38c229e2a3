"""The project's own experiments: the paper's reproduction, and the benchmarks."""
