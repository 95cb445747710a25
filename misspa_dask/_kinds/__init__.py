"""The description of each column, and for each kind of value the way to the models and back."""
