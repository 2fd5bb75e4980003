"""What does a run need of its machine? Ranks, signals, checkpoints and resources."""
