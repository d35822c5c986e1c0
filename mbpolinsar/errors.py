"""The error raised for a mistake that the user can correct."""

import unicodedata
from collections.abc import Iterable
from difflib import get_close_matches

SAME_NAME = "the names differ only in letter case or Unicode form"


class InputError(ValueError):
    """Unusable data or settings. The message names the file, the cause and the remedy."""


class DataWarning(UserWarning):
    """Data or settings that run, but may not give what was meant."""


def folded(name: str) -> str:
    """What all spellings of a name have in common, whatever their letter case or Unicode form."""
    return unicodedata.normalize("NFC", name.casefold())


def unknown_name(kind: str, name: str, known: Iterable[str]) -> InputError:
    """Build the error for a misspelt `kind` of name, suggesting the nearest known one."""
    choices = list(known)
    by_spelling = {folded(choice): choice for choice in choices}
    nearest = get_close_matches(folded(str(name)), by_spelling, n=1)
    suggestion = f" Did you mean '{by_spelling[nearest[0]]}'?" if nearest else ""
    if nearest == [folded(str(name))]:
        suggestion += f" {SAME_NAME[0].upper()}{SAME_NAME[1:]}."
    return InputError(f"Unknown {kind} '{name}'.{suggestion} Choose from: {', '.join(choices)}.")
