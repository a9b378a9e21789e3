"""The kinds of world, with a module for each family."""
