"""The model families. Each is whole in its folder, and imports no other."""
