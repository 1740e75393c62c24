"""Cooperative MPC: each subsystem plans for itself, and neighbours exchange plans until they agree."""
