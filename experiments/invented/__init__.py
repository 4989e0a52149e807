"""Problems unlike the catalog's, with references from closed forms and SciPy quadrature alone.

Each is a function that returns a problem and its reference.
"""

import inspect

from experiments.invented import development, held_out


def _problems(module):
    functions = {name: value for name, value in vars(module).items() if inspect.isfunction(value)}
    return {
        name: build
        for name, build in functions.items()
        if build.__module__ == module.__name__ and name[0] != "_"
    }


DEVELOPMENT, HELD_OUT = _problems(development), _problems(held_out)
