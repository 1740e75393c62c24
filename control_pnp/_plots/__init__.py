"""Figures, in python-control's manner."""
