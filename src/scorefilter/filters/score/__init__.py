"""The score filter of Bao, Zhang and Zhang (2023)."""
