"""Which step, length and spin-up does a run get?"""
