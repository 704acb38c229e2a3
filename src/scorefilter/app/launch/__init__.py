"""Planning a sweep, and sending its jobs to a launcher."""
