"""From a stranger's script to commands that only describe a circuit.

OpenDSS can write files, start programs and load libraries, and no setting stops all of that. So it
never sees the script. Each line is taken apart here, and what builds the circuit is written anew.

A file that a script redirects to may be anything. Until it has shown itself to be a script, by
naming an object of a known class or by a redirect, no message repeats a word of it.
"""

import re
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

from ldfjax.errors import InputError
from ldfjax.io import limits
from ldfjax.io.opendss import properties, vocabulary
from ldfjax.io.opendss.folder import Folder
from ldfjax.io.opendss.syntax import Parameter, lines_of, parse
from ldfjax.io.unmodelled import Unmodelled

SOLVE = "solve"
_CLASSES = {*vocabulary.PROPERTIES, *vocabulary.PASSED_OVER, *vocabulary.UNMODELLED, "circuit"}
NOT_OPENDSS = "This is not a command that OpenDSS knows."
_MODES = {"da": "daily", "y": "yearly", "du": "duty"}


class _Located(InputError):
    """It names its file and line already."""


class Command(NamedTuple):
    text: str
    where: str  # its file and line
    may_be_quoted: bool


class Script:
    """A script with all that it redirects to.

    Attributes:
        commands: for OpenDSS.
        coordinates: by bus.
        paths: every file that was read.
        mode: "daily", "yearly" or "duty", if the script runs such a study.
    """

    def __init__(self, path: Path, notes: list[str]) -> None:
        self.commands: list[Command] = []
        self.coordinates: dict[str, tuple[float, float]] = {}
        self.mode: str | None = None
        self._notes, self._folder = notes, Folder(path.parent)
        self.paths = self._folder.paths
        self._open: list[Path] = []
        self._where, self._is_script = "", False
        self._variables: dict[str, Parameter] = {}
        self._active = "", ""
        self._shapes: dict[tuple[str, str], properties.Shape] = defaultdict(properties.Shape)
        self._left_out: dict[tuple[str, str], bool] = {}  # whether each is enabled
        self._refused: list[tuple[str, str, str]] = []
        self._read(path)

    def unmodelled(self) -> Unmodelled:
        """What was left out, although it would change the flows."""
        found = Unmodelled()
        for (kind, name), is_enabled in self._left_out.items():
            if is_enabled:
                found.add(kind, vocabulary.UNMODELLED[kind], f"{kind}.{name}")
        for refusal in self._refused:
            found.add(*refusal)
        return found

    def _read(self, path: Path) -> None:
        if path.resolve() in self._open or len(self._open) >= limits.NESTING:
            raise InputError(f"The redirects to {path.name} go round in a circle, or too deep.")
        text = self._folder.text(path)
        self._open.append(path.resolve())
        self._is_script = False
        for number, line in lines_of(text):
            self._where = where = f"Line {number}" + f" of {path.name}" * (len(self._open) > 1)
            try:
                if parameters := [self._expanded(parameter) for parameter in parse(line)]:
                    self._run(*parameters)
            except _Located:
                raise
            except InputError as error:
                raise _Located(f"{where}: {error if self._is_script else NOT_OPENDSS}") from None
        self._open.pop()
        self._is_script = True  # the file that redirected here

    def _expanded(self, parameter: Parameter) -> Parameter:
        """A variable stands for a whole value, for a number in an array, or for a name's start."""
        if "@" not in parameter.text:
            return parameter
        if whole := self._variables.get(parameter.text.lower()):
            self._folder.spend(len(whole.text))
            return whole._replace(name=parameter.name)

        def value_of(match: re.Match[str]) -> str:
            value = self._variables.get(match[1].lower())
            self._folder.spend(len(value.text) if value else 0)
            return value.text if value else match[0]

        text = re.sub(r"(@[^\s.,^|]+)\^?", value_of, parameter.text)
        if '"' in text:
            raise InputError("A value with a variable cannot hold a quotation mark.")
        return Parameter(parameter.name, text, '"')

    def _run(self, first: Parameter, *rest: Parameter) -> None:
        given = list(rest)
        if first.name:  # as in `Load.house.kW=5`
            owner, _, name = first.name.rpartition(".")
            kind, label = self._object(owner) if owner else self._active
            if "." not in owner and not vocabulary.spell_out(
                name, vocabulary.PROPERTIES.get(kind, [])
            ):
                raise InputError(NOT_OPENDSS)
            return self._define("edit", kind, label, [first._replace(name=name), *given])
        command = vocabulary.spell_out(first.text, vocabulary.COMMANDS)
        target = given[0].text if given else ""
        match command:
            case None:
                raise InputError(NOT_OPENDSS)
            case "new" | "edit" | "batchedit":
                self._define(command, *self._object(target, command != "batchedit"), given[1:])
            case "more" | "m" | "~":
                self._define("edit", *self._active, given)
            case "select":
                self._active = self._object(target)
            case "enable" | "disable" | "open" | "close":
                self._switch(command, *self._object(target), given[1:])
            case "redirect" | "compile":
                self._is_script |= first.text.lower() == command
                before, path = self._folder.directory, self._folder.require(target)
                self._folder.directory = path.parent
                self._read(path)
                self._folder.directory = path.parent if command == "compile" else before
            case "cd":
                self._move(target)
            case "set" | "solve":
                self._set(given)
                if command == SOLVE:
                    self._pass(SOLVE)
            case "var":
                self._variables |= {x.name: x for x in given if x.name.startswith("@")}
            case "clear" | "clearall":
                self._left_out, self._refused, self._active = {}, [], ("", "")
                self._shapes.clear()
                self._pass("clear")
            case "calcvoltagebases" | "makebuslist" | "setkvbase":
                self._pass(command, *_positional(given if command == "setkvbase" else []))
            case "buscoords" | "latlongcoords" | "setbusxy":
                self._place(command, given)
            case _ if command in vocabulary.UNMODELLED_COMMANDS:
                self._refused.append((command, f"the command {command}", self._where.lower()))

    def _object(self, text: str, is_name: bool = True) -> tuple[str, str]:
        """The class and name in `Line.L1`. With no class, the last one holds."""
        kind, dot, name = text.partition(".")
        kind, name = (kind.lower(), name) if dot else (self._active[0], text)
        if kind not in _CLASSES or not name:
            raise InputError("This names no object of a class that OpenDSS knows.")
        self._is_script |= bool(dot)
        return kind, _plain(name.lower() if is_name else name)

    def _define(self, command: str, kind: str, name: str, given: list[Parameter]) -> None:
        if not kind:
            raise InputError(NOT_OPENDSS)
        label = f'"{kind}.{name}"'
        if kind == "circuit":  # its properties are its source's
            kind, name = "vsource", "source"
            label = label if command == "new" else '"vsource.source"'
        self._active = kind, name
        if kind in vocabulary.UNMODELLED:
            self._leave_out(command, kind, name, given)
        if kind not in vocabulary.PROPERTIES:
            return
        words: list[str] = []
        shape = self._shapes[kind, name] if kind in vocabulary.SHAPES else properties.Shape()
        for parameter in properties.named(kind, given):
            if parameter.name in vocabulary.LIBRARIES:
                what = "models in a library of their own, which is never loaded"
                self._refused.append((parameter.name, what, f"{kind}.{name}"))
            else:
                words += properties.assignments(kind, parameter, shape, self._folder)
        self._pass(command, label, *words)

    def _leave_out(self, command: str, kind: str, name: str, given: list[Parameter]) -> None:
        if command == "new":
            self._left_out[kind, name] = True
        for parameter in given:
            if len(parameter.name) > 1 and "enabled".startswith(parameter.name):
                is_enabled = parameter.text.lower().startswith(("y", "t"))
                if command != "batchedit" or name == ".*":
                    self._enable(kind, "*" if command == "batchedit" else name, is_enabled)
                elif is_enabled:  # a stranger's pattern is not run here, so it may match any
                    self._enable(kind, "*", True)

    def _enable(self, kind: str, name: str, is_enabled: bool) -> None:
        for key in self._left_out if name == "*" else self._left_out.keys() & [(kind, name)]:
            if key[0] == kind:
                self._left_out[key] = is_enabled

    def _switch(self, command: str, kind: str, name: str, given: list[Parameter]) -> None:
        if kind in vocabulary.PROPERTIES:
            self._pass(command, f'"{kind}.{name}"', *_positional(given))
        elif command in ("enable", "disable"):
            self._enable(kind, name, command == "enable")

    def _set(self, given: list[Parameter]) -> None:
        position = -1
        for parameter in given:
            option = vocabulary.spell_out(parameter.name, vocabulary.OPTIONS)
            if parameter.name and not option:
                continue  # another release's, or a display's
            position = vocabulary.OPTIONS.index(option) if option else position + 1
            option, value = vocabulary.OPTIONS[position % len(vocabulary.OPTIONS)], parameter.text
            if option in vocabulary.PASSED_OPTIONS:
                shape = properties.Shape()
                parameter = parameter._replace(name=option)
                self._pass("set", *properties.assignments("", parameter, shape, self._folder))
            elif option == "datapath":
                self._move(value)
            elif option == "mode":
                modes = (mode for start, mode in _MODES.items() if value.lower().startswith(start))
                self.mode = next(modes, self.mode)
            elif not value.lower().startswith(vocabulary.USUAL_OPTIONS.get(option, "")):
                self._refused.append((option, f"the option {option}", self._where.lower()))

    def _move(self, name: str) -> None:
        """A folder that only its author had, as for results, is passed over."""
        if directory := self._folder.find(name, is_directory=True):
            self._folder.directory = directory

    def _place(self, command: str, given: list[Parameter]) -> None:
        if command == "setbusxy":
            values = {x.name[:1] or name: x.text for name, x in zip("bxy", given, strict=False)}
            try:
                self.coordinates[values["b"].lower()] = float(values["x"]), float(values["y"])
            except (KeyError, ValueError):
                raise InputError("SetBusXY needs a bus and two numbers.") from None
        elif path := given and self._folder.find(given[0].text):
            order = -1 if command == "latlongcoords" else 1
            for bus, place in self._folder.coordinates(path).items():
                self.coordinates[bus] = place[::order]  # type: ignore[assignment]
        else:
            self._notes.append(f"{self._where} names a file of coordinates that is not there.")

    def _pass(self, *words: str) -> None:
        if words != (SOLVE,) or not self.commands or self.commands[-1].text != SOLVE:
            self.commands.append(Command(" ".join(words), self._where, self._is_script))


def _plain(text: str) -> str:
    if '"' in text or "=" in text:
        raise InputError("A name cannot hold a quotation mark or an equals sign.")
    return text


def _positional(given: list[Parameter]) -> list[str]:
    """Buses and numbers, with the names that tell a voltage to ground from one between phases."""
    names = {"kvll": "kvll=", "kvln": "kvln="}
    return [f'{names.get(name, "")}"{_plain(text)}"' for name, text, _ in given]
