"""What a run needs of its machine: ranks, failing together, signals, checkpoints, resources."""
