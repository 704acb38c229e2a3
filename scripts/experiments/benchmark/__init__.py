"""The benchmarks behind the tables in the docs: accuracy, tuning and speed."""
