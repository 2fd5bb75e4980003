"""Which true trajectory at other parameters stays closest to a given one?"""
