"""Which route gives the true slope soonest?"""
