"""Subsystems, the network they form, sampling and controllability."""
