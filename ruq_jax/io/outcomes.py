"""The words in which a table of measurements says whether an inspection found something."""

import re
from collections.abc import Sequence

from ruq_jax.io.rows import Cell, as_text, folded

_DEFECT = "(crack|defect|flaw|damage|indication|corrosion)s?"
_FOUND = re.compile(rf"({_DEFECT})?(found|detected)|detection|hit")
_NOT_FOUND = re.compile(
    rf"(not|nothing|none|un|no{_DEFECT})(found|detected)|no({_DEFECT}|detection|findings?)|miss"
)
# Answers to the question in a column's title. A spreadsheet writes its booleans in its own language.
_ANSWERS = {
    **dict.fromkeys(("yes", "y", "true", "1", "ja", "wahr", "oui", "vrai"), True),
    **dict.fromkeys(("no", "n", "false", "0", "none", "nothing", "nein", "falsch", "non", "faux"), False),
}
_OPEN_TITLE = re.compile(r"(inspection|ndt)?(result|outcome|finding|detection)s?")


def stated_outcome(cell: Cell) -> bool | None:
    """True or False for words that say so by themselves, such as "found" or "no crack", and else None."""
    word = folded(cell).rstrip(".!")
    if _FOUND.fullmatch(word):
        return True
    return False if _NOT_FOUND.fullmatch(word) else None


def denies_the_reading(remark: Cell) -> bool:
    """Whether a remark says "not found". One such as "no cracks" may as well stand beside a wall thickness."""
    return stated_outcome(remark) is False and not re.search(f"{_DEFECT}|finding|miss", folded(remark))


def outcome(cell: Cell) -> bool | None:
    """As ``stated_outcome``, in a column whose title lets yes and no suffice."""
    answer = re.sub(r"[.,]0+$", "", as_text(cell).casefold()).rstrip(".!")
    return _ANSWERS.get(answer, stated_outcome(cell))


def is_outcome_title(title: str) -> bool:
    """Whether a column with this folded title may hold outcomes."""
    return bool(_FOUND.fullmatch(title) or _OPEN_TITLE.fullmatch(title))


def holds_outcomes(title: str, cells: Sequence[Cell]) -> bool:
    """Whether a column beside measured values holds outcomes. One named result may as well say pass or fail."""
    if title.endswith(("found", "detected")):
        # Another such title, as in "date found", is a question only if the cells answer it.
        return is_outcome_title(title) or any(outcome(cell) is not None for cell in cells)
    return is_outcome_title(title) and any(map(_speaks_of_an_outcome, cells))


def _speaks_of_an_outcome(cell: Cell) -> bool:
    """True also for "not found (by eye)", so that such a cell is refused and not ignored."""
    word = folded(cell)
    is_answer = outcome(cell) is not None and not word[0].isdigit()
    return is_answer or bool(re.search(rf"found|detected|no\w*{_DEFECT}", word))
