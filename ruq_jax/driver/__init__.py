"""The loops and branches from which methods are built, their progress, and the interface of a method."""
