"""Opens a study's checkpoint, and makes sure that its work is of the same model."""
