"""Results, with their tables, summaries, figures, reports and files."""
