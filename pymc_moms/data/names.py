"""How a column's name is spelt in a formula."""


def quoted(name: str) -> str:
    """A name as a formula must spell it."""
    plain = name[:1].isalpha() and name_end(name, 0) == len(name)
    return name if plain else "`" + name.replace("`", "``") + "`"


def name_end(text: str, at: int) -> int:
    """Names are R's and Python's together: letters of any script, digits, dots and underscores."""
    while at < len(text) and (
        text[at] == "." or text[at].isalnum() or f"a{text[at]}".isidentifier()
    ):
        at += 1
    return at
