"""Cooperative MPC: each subsystem plans for itself, until neighbours agree."""
