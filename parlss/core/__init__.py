"""What everything else is made of: arrays, errors, findings, options and the table of estimates."""
