"""`--response auto`, which finds each true slope by the route that gives it soonest."""
