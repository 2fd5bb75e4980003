"""How each kind of model is advanced and differentiated. Start at `dynamics.py`."""
