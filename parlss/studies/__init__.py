"""What a user can ask for: solve, auto, verify, sweep, fit and so on, each on one `Study`."""
