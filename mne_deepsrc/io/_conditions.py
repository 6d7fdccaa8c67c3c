"""The names of conditions, from the comments that MNE gives to averages."""

import re

UNNAMED = "average"
_WEIGHT = re.compile(r"(-?[\d.]+) [×*] (.*)", re.S)


def condition_names(comments: list[str | None]) -> list[str]:
    """Return names that are the same for everyone, whatever their share of each kind of trial.

    MNE writes "0.4 × tone/low + 0.6 × tone/high". That is "tone", unless another of the averages
    would be so too; then it is "tone/high + tone/low".
    """
    given = [comment or UNNAMED for comment in comments]
    short = [_name(comment, by_tags=True) for comment in given]
    return [
        name if len({c for c, n in zip(given, short) if n == name}) == 1 else _name(comment, False)
        for comment, name in zip(given, short)
    ]


def find_average(comments: list[str | None], condition: str) -> list[int]:
    """Return the averages that a condition names: by comment, by plain name, or else by tags."""
    names = condition_names(comments)
    for matches in (
        [comment == condition for comment in comments],
        [name == condition for name in names],
        [len(_terms(name)) == 1 and has_tags(name, condition) for name in names],
    ):
        if any(matches):
            return [row for row, is_match in enumerate(matches) if is_match]
    return []


def has_tags(name: str, condition: str) -> bool:
    """Tell whether an event belongs to a condition. As in MNE, "left" takes "auditory/left"."""
    return set(condition.split("/")) <= set(name.split("/"))


def _name(comment: str, by_tags: bool) -> str:
    terms = _terms(comment)
    if len(terms) == 1 and not (_WEIGHT.fullmatch(comment) and "(" in comment):
        return comment
    names, is_mixture = [], True
    for sign, term in terms:
        found = _WEIGHT.fullmatch(term)
        weight, inner = (f"{found[1]} × ", found[2]) if found else ("", term)
        if inner[:1] == "(" and inner[-1:] == ")" and len(_terms(inner[1:-1])) > 1:
            inner = _name(inner[1:-1], by_tags)
            inner = f"({inner})" if len(_terms(inner)) > 1 else inner
        is_mixture &= sign != " - " and bool(found) and not weight.startswith("-")
        names.append((sign, weight, inner))
    if not is_mixture:  # the weights of a contrast are its author's, and the same for everyone
        return "".join(map("".join, names))
    parts = sorted({inner for _, _, inner in names})
    shared = [tag for tag in parts[0].split("/") if all(has_tags(part, tag) for part in parts)]
    plain = all(len(_terms(part.strip("()"))) == 1 for part in parts)
    return "/".join(shared) if shared and by_tags and plain else " + ".join(parts)


def _terms(text: str) -> list[tuple[str, str]]:
    """Split at the signs that lie outside all brackets, and keep each with the term after it."""
    terms: list[tuple[str, str]] = []
    pieces = ["", *re.split(r"( [+-] )", text)]
    for sign, piece in zip(pieces[::2], pieces[1::2]):
        if terms and terms[-1][1].count("(") > terms[-1][1].count(")"):
            terms[-1] = terms[-1][0], terms[-1][1] + sign + piece
        else:
            terms.append((sign, piece))
    return terms
