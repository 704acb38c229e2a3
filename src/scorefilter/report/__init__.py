"""Figures, tables and the sweep report, made from results alone."""
