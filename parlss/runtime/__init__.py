"""What a run needs of its machine: ranks, signals, memory, and files for its checkpoint."""
