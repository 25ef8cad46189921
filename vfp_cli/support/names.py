"""Find a user's names among a model's."""

import re
from collections.abc import Sequence
from unicodedata import normalize

from vfp_cli.support.errors import SettingError, suggest


def fold(name: object) -> str:
    """Return a name as it is compared: letter case, width and stray spaces do not count."""
    return " ".join(normalize("NFKC", str(name)).replace("\0", "").split()).casefold()


def netcdf_names(names: Sequence[str], dimensions: Sequence[str]) -> list[str]:
    """Return a valid name in NetCDF for each, unlike the others and those of the `dimensions`."""
    taken = dict.fromkeys(dimensions)
    for name in names:
        valid = re.sub(r"[/\x00-\x1f\x7f]|\s$", "_", normalize("NFC", name))
        valid = valid.encode()[:240].decode(errors="ignore")
        valid = valid if re.match(r"\w|[^\x00-\x7f]", valid) else f"_{valid}"
        while valid in taken:
            valid += "_"
        taken[valid] = None
    return list(taken)[len(dimensions) :]


def file_names(names: Sequence[str]) -> list[str]:
    """Return a different plain name of a file for each."""
    plain = [re.sub(r"[^\w-]", "_", name)[:100] for name in names]
    return [name if plain.index(name) == n else f"{name}-{n}" for n, name in enumerate(plain)]


class Names:
    """The names of `count` things. Without `names`, they are called x0, x1, ..."""

    def __init__(self, names: Sequence[str] | None, count: int = 0) -> None:
        self.names, self.count = names, count if names is None else len(names)
        self._exact = {name: index for index, name in enumerate(self.names or ())}
        folded = [fold(name) for name in self._exact]
        self._folded = {name: index for index, name in enumerate(folded)}
        for name in {name for index, name in enumerate(folded) if self._folded[name] != index}:
            del self._folded[name]  # such as "s" beside "S": only the exact spelling will do

    def find(self, name: object) -> int | None:
        text = str(name).strip()
        if self.names is not None:
            return self._exact.get(text, self._folded.get(fold(text)))
        number = text[1:] if text[:1] in ("x", "X") else ""
        return int(number) if number.isdecimal() and int(number) < self.count else None

    def name(self, index: int) -> str:
        return f"x{index}" if self.names is None else self.names[index]

    def advice(self, name: object) -> str:
        if self.names is None:
            return f"The model's variables are x0 to x{self.count - 1}."
        return suggest(str(name), self.names)

    def index(self, key: str, wanted: int | str) -> int:
        """Return the index of a name or of a zero-based position, for the setting `key`."""
        if not isinstance(wanted, str):
            if 0 <= wanted < self.count:
                return int(wanted)
            raise SettingError(key, wanted, f"outside the state. Use 0 to {self.count - 1}.")
        index = self.find(wanted)
        if index is None:
            raise SettingError(key, wanted, f"the model has no such name. {self.advice(wanted)}")
        return index
