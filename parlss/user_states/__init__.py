"""Which states has the user brought, and do they obey the model?"""
