"""Text with a run's values in it, as in `{span}` or `{span:.3f}`: a command's word, or a file.

Only a name and a number format are read between braces, so a template can run no code.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from jaxmfgp._campaign.ledger import Ledger
from jaxmfgp._data.words import listed

_FORMAT = r"[<>^]?[-+ ]?#?0?\d{0,2}(?:\.\d{1,2})?[deEfFgGs]?"
_PLAIN = re.compile(r"[\w.+-]+")  # text that neither a shell nor an input deck can take for more
_COARSEST = 0.01  # of an input's range, by which a format may move a value


@dataclass(frozen=True)
class Template:
    """Other braces stay as they are, as does a shell's `${span}`. `{{span}}` gives `{span}`."""

    text: str
    names: Collection[str]

    @property
    def _pattern(self) -> re.Pattern[str]:
        known = "|".join(map(re.escape, self.names))
        return re.compile(
            rf"\{{(?P<literal>\{{\w+(?::[^{{}}\s]*)?\}})\}}"
            rf"|(?<!\$)\{{(?P<name>{known})(?::(?P<format>[^{{}}\n]*))?\}}"
        )

    @property
    def fields(self) -> list[tuple[str, str]]:
        """The name and the format of each value."""
        matches = self._pattern.finditer(self.text)
        return [(match["name"], match["format"] or "") for match in matches if match["name"]]

    @property
    def rest(self) -> str:
        """The text around the values."""
        return self._pattern.sub("", self.text)

    def filled(self, values: Mapping[str, Any]) -> str:
        def replacement(match: re.Match[str]) -> str:
            return match["literal"] or format(values[match["name"]], match["format"] or "")

        return self._pattern.sub(replacement, self.text)

    def check_names(self, where: str) -> None:
        if unknown := re.search(rf"(?<!\$)\{{[^\W\d]\w*(:{_FORMAT})?\}}", self.rest):
            raise ValueError(
                f"{where} has {unknown[0]}, which is none of {listed([*self.names])}; correct it, "
                "or double its braces to keep it as it is."
            )

    def check_formats(
        self, where: str, ledger: Ledger, samples: Mapping[str, Sequence[Any]]
    ) -> None:
        """A format must suit all these values of its name, and give the solver the run's own."""
        for name, form in dict.fromkeys(self.fields):
            for value in samples[name]:
                if (text := _formatted(value, form)) is None:
                    raise ValueError(
                        f"{where} has {{{name}:{form}}}, which cannot write {value!r}; use a "
                        "format such as .6g, 12.4e or, for whole numbers, 02d."
                    )
                is_input = name in ledger.statement["inputs"] and not isinstance(value, str)
                if is_input and abs(float(text) - value) > _COARSEST * ledger.range_of(name, value):
                    raise ValueError(
                        f"{where} has {{{name}:{form}}}, which writes {value:.6g} as {text.strip()}"
                        "; give it more digits, or give the input a step."
                    )

    def check_labels(self, where: str, samples: Mapping[str, Sequence[Any]]) -> None:
        """A file may be a script, in which other text could run as code."""
        for name, _ in self.fields:
            for value in samples[name]:
                if isinstance(value, str) and not _PLAIN.fullmatch(value):
                    raise ValueError(
                        f"{where} would get {value!r} as {name}, and could run it as code; keep to "
                        "letters, digits and . _ + -, or pass it as an argument of its own."
                    )


def _formatted(value: Any, form: str) -> str | None:
    try:
        return format(value, form) if re.fullmatch(_FORMAT, form) else None
    except ValueError:
        return None
