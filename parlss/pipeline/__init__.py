"""How does a problem become a checked result? `flow` has the whole path."""
