"""How is a kernel written and compiled?"""
