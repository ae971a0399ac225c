"""The Frank-Wolfe loops and their step rules."""
