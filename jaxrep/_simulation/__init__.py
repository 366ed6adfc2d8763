"""Simulation of the image matrix. It imports nothing from theory, so each checks the other."""
