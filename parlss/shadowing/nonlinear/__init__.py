"""Finds the true trajectory at other parameters that stays closest to a given one."""
