"""Synthetic observing sequences."""
