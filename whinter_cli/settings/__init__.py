"""Each stage's options, with their defaults and valid ranges. Imports nothing heavy."""
