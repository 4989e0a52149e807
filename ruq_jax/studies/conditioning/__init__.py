"""The parts of ``conditional``: the problem given some inputs, their draws, and the ways to solve them all."""
