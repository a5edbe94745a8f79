"""What this package writes to be opened again: stores, models, checkpoints and scoring files."""
