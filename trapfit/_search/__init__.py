"""The grid search: maps, candidates and limits."""
