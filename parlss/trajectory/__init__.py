"""Where does the model go, and its tangents?"""
