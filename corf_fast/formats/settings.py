"""YAML as people type it, read into values that remember their line. No tag is ever constructed."""

import difflib
import math
import re
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import yaml

from corf_fast.formats import limits
from corf_fast.formats.text import choose_delimiter, parse_number, quoted, read_text, split_cells, words

_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)


@dataclass(frozen=True)
class Setting:
    """One value of a YAML file: a number, a text, a list or a mapping."""

    path: Path
    name: str
    node: yaml.Node

    @property
    def is_mapping(self) -> bool:
        return isinstance(self.node, yaml.MappingNode)

    def error(self, cause: object) -> ValueError:
        """An error that names file, line and cause."""
        return ValueError(f"{self.path}, line {self.node.start_mark.line + 1}: {cause}")

    def entries(self) -> dict[str, "Setting"]:
        """A mapping's filled entries, by key in lower case with underscores."""
        if not self.is_mapping:
            raise self.error(f"{self.name} must be a mapping of `key: value` lines")
        inherited: dict[str, Setting] = {}
        own: dict[str, Setting] = {}
        for key, node in self.node.value:
            text = key.value if isinstance(key, yaml.ScalarNode) else ""
            entry = Setting(self.path, "_".join(words(text)) or text, node)
            if text == "<<":
                inherited |= entry.entries()
            elif entry.name in own:
                raise Setting(self.path, text, key).error(f"the key {quoted(text)} appears twice")
            elif node.value not in ("", "~", "null"):
                own[entry.name] = entry
        return inherited | own

    def check_spelling(self, known: Collection[str]) -> list[str]:
        """Refuse a near miss of a known key, and return the other unknown keys, which are the user's own."""
        unknown = {name: entry for name, entry in self.entries().items() if name not in known}
        for name, entry in unknown.items():
            if meant := difflib.get_close_matches(name, known, n=1, cutoff=0.8):
                raise entry.error(f"unknown key {quoted(name)}; did you mean {meant[0]!r}?")
        return list(unknown)

    def text(self) -> str:
        """A scalar's text."""
        if not isinstance(self.node, yaml.ScalarNode):
            raise self.error(f"{self.name} must be a single value")
        return self.node.value.strip()

    def numbers(self, *counts: int, axes: str = "") -> np.ndarray:
        """All the numbers, flat. With `counts`, there must be that many; `axes` are a mapping's keys."""
        if self.is_mapping and axes:
            entries = self.entries()
            if {*entries} != {*axes}:
                raise self.error(f"{self.name} must have the keys {', '.join(axes)}")
            return np.array([entries[axis].number() for axis in axes])
        values = self._flat(self.node)
        if counts and len(values) not in counts:
            wanted = " or ".join(map(str, counts))
            hint = "; with decimal commas, separate the numbers by semicolons" * (len(values) > min(counts))
            raise self.error(f"{self.name} must be {wanted} numbers, not {len(values)}{hint}")
        return np.array(values)

    def has_rows_of(self, count: int) -> bool:
        """Whether this is a list, not empty, whose items each hold `count` numbers."""
        rows = self.node.value if isinstance(self.node, yaml.SequenceNode) else []
        return {len(self._flat(row)) for row in rows} == {count}

    def number(self) -> float:
        """A single number."""
        return self._parse(self.text(), self.node)

    def _flat(self, node: yaml.Node) -> list[float]:
        if isinstance(node, yaml.SequenceNode):
            return [value for item in node.value for value in self._flat(item)]
        if not isinstance(node, yaml.ScalarNode):
            raise self.error(f"{self.name} must be a list of numbers")
        text = node.value.strip("()[] ")
        whole = node is not self.node and parse_number(text) is not None
        cells = [text] if whole else split_cells(text, choose_delimiter([text]))
        return [self._parse(cell, node) for cell in cells]

    def _parse(self, cell: str, node: yaml.Node) -> float:
        value = parse_number(cell.replace("_", ""))
        if not isinstance(value, float) or not math.isfinite(value):
            cause = f"{self.name} holds {quoted(cell)}, which is not a finite number"
            raise Setting(self.path, self.name, node).error(cause)
        return value


def read_settings(path: Path) -> Setting:
    """Read a YAML file whose top level is a mapping."""
    text = _tidy(read_text(path, limits.MAX_YAML_BYTES))
    try:
        _check_limits(path, text)
        documents = [node for node in yaml.compose_all(text, _LOADER) if node.value]
    except yaml.MarkedYAMLError as error:
        # An unclosed bracket or quote is noticed far below where it opens; other faults are where noticed.
        in_block = "block" in (error.context or "")
        mark = error.problem_mark if in_block else error.context_mark or error.problem_mark
        cause = " ".join(filter(None, (error.context, error.problem)))
        raise ValueError(f"{path}, line {mark.line + 1 if mark else 1}: not valid YAML: {cause}") from None
    except yaml.YAMLError:
        raise ValueError(f"{path} is not valid YAML: it holds control characters") from None
    if len(documents) != 1:
        raise ValueError(f"{path} holds {'several YAML documents' if documents else 'no `key: value` lines'}")
    return Setting(path, "the file", documents[0])


def _tidy(text: str) -> str:
    """Make valid YAML of a title, tabs, `key:value` and `[1,5; 2,5]`, and keep every line's number."""
    indent = min(map(len, re.findall(r"(?m)^ ++(?=[^\s#])", text)), default=2)
    lines = text.expandtabs(min(indent, 8)).split("\n")
    for row, line in enumerate(lines):
        if re.match(r""" *+(?:[{\[]|["']?[\w -]++["']? *:)""", line):
            break
        lines[row] = ""
    text = re.sub(r"(?m)^( *[A-Za-z_]\w*):(?=[^\s/\\:])", r"\1: ", "\n".join(lines))
    semicolon_list = r"\[[-+\d\s.,eE]*;[-+\d\s.,eE;]*\]"
    return re.sub(semicolon_list, lambda found: found[0].replace(",", ".").replace(";", ", "), text)


def _check_limits(path: Path, text: str) -> None:
    """Count depth, aliases and values as the aliases would expand them, from the parser's events alone."""
    open_nodes: list[tuple[str | None, int, int]] = []
    anchored: dict[str | None, tuple[int, int]] = {}
    nodes = aliases = deepest = 0
    for event in yaml.parse(text, _LOADER):
        where = f"{path}, line {event.start_mark.line + 1 if event.start_mark else 1}"
        if isinstance(event, yaml.CollectionStartEvent):
            open_nodes.append((event.anchor, nodes, deepest))
            nodes, deepest = nodes + 1, len(open_nodes)
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, nodes_before, deepest_before = open_nodes.pop()
            anchored[anchor] = nodes - nodes_before, deepest - len(open_nodes)
            deepest = max(deepest, deepest_before)
        elif isinstance(event, yaml.ScalarEvent):
            nodes += 1
            anchored[event.anchor] = 1, 0
        elif isinstance(event, yaml.AliasEvent):
            if event.anchor not in anchored:
                raise ValueError(f"{where}: the alias *{event.anchor} is undefined or refers to itself")
            size, depth = anchored[event.anchor]
            nodes, aliases, deepest = nodes + size, aliases + 1, max(deepest, len(open_nodes) + depth)
        for what, count, limit in (
            ("levels of nesting", deepest, limits.MAX_YAML_DEPTH),
            ("aliases", aliases, limits.MAX_YAML_ALIASES),
            ("values, with aliases expanded", nodes, limits.MAX_YAML_NODES),
        ):
            if count > limit:
                raise ValueError(f"{where}: over the limit of {limit:,} {what}")
