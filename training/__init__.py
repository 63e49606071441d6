"""Simulation, training and evaluation of CoRF. Nothing in the library imports from here."""
