"""The conditional score filter."""
