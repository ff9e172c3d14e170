"""Whole runs: their options, their records, and resuming them."""
