"""Each line of a feeder's files, turned into a command that is safe to run, a note, or a problem.

No text of the file is passed on as it stands. Every command is written anew from full names and quoted values, and
names its own element, so that what the engine does cannot hang on how it would have read the original.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from hcopt.errors import InputError, InputProblem, refusal
from hcopt.opendss import policy
from hcopt.opendss.commands import Command, allocates, finished
from hcopt.opendss.coordinates import coordinate_rows, point_of
from hcopt.opendss.files import FeederFiles
from hcopt.opendss.notes import Notes, Remark
from hcopt.opendss.properties import checked_properties, named, with_file_found
from hcopt.opendss.roster import Definition, Roster
from hcopt.opendss.syntax import LineError, Variables, Word, live_lines, split_words
from hcopt.opendss.vocabulary import COMMANDS, OPTIONS, PROPERTIES, spell_out

MOST_LINES = 2_000_000
MOST_REDIRECTS = 20_000
MOST_DEPTH = 50
MOST_PROBLEMS = 100


class Translation:
    def __init__(self, master: Path) -> None:
        self.files, self.notes, self.roster = FeederFiles(master.parent), Notes(), Roster()
        self.coordinates: dict[str, tuple[float, float]] = {}
        self._master, self._variables = master, Variables()
        self._commands: list[tuple[Command, str]] = []  # each with the class that it is about
        self._problems: list[InputProblem] = []
        self._open_files: list[Path] = []
        self._place = (str(master), 0)
        self._active: tuple[str, str] | None = ("", "")  # None after a line that was refused
        self._is_snapshot, self._allows_duplicates = True, False
        self._line_count = self._redirect_count = 0
        self._handlers: dict[str, Callable[[list[Word]], None]] = {
            "new": self._new,
            "edit": self._edit,
            "batchedit": self._batch_edit,
            "select": self._select,
            "set": self._set,
            "setkvbase": self._set_kv_base,
            "setbusxy": self._set_bus_xy,
            "reset": self._reset,
            "cd": self._change_folder,
            **dict.fromkeys(("more", "m", "~"), self._more),
            **dict.fromkeys(("solve", "solveall"), self._solve),
            **dict.fromkeys(("clear", "clearall"), self._clear),
            **{verb: partial(self._enable, verb) for verb in ("enable", "disable")},
            **{verb: partial(self._switch, verb) for verb in ("open", "close")},
            **{verb: partial(self._redirect, verb) for verb in ("redirect", "compile")},
            **{verb: partial(self._read_coordinates, verb) for verb in ("buscoords", "latlongcoords")},
        }

    def run(self) -> tuple[Command, ...]:
        try:
            self._read(self._master)
        except LineError as error:
            raise refusal(str(self._master), "", str(error).removeprefix(f"{self._master.name} ")) from None
        self._account_for_classes()
        if not self._problems and not self.roster.by_class["circuit"]:
            message = "defines no circuit. Give the master file, which has the line New Circuit"
            raise refusal(str(self._master), "", message)
        if self._problems:
            raise InputError(self._problems[: MOST_PROBLEMS + 1])
        return tuple(finished(self._commands))

    def _read(self, path: Path) -> None:
        text = self.files.text(path)
        self._open_files.append(path.resolve())
        for number, line in live_lines(text):
            self._place = (str(path), number)
            self._line_count += 1
            if self._line_count > MOST_LINES or self._redirect_count > MOST_REDIRECTS:
                self._give_up(f"the limit is {MOST_LINES:,} lines and {MOST_REDIRECTS:,} Redirects for one feeder")
            moved = len(self.files.moved)
            try:
                self._translate(split_words(line))
            except LineError as error:
                self._refuse(str(error), self._place)
            if len(self.files.moved) > moved:
                self._note_moved((str(path), number))
        self._open_files.pop()

    def _note_moved(self, place: tuple[str, int]) -> None:
        while self.files.moved:
            written, found = self.files.moved.popitem()
            self.notes.add(Remark.MOVED, f"{written} as {found}", place)

    def _refuse(self, message: str, place: tuple[str, int]) -> None:
        if len(self._problems) == MOST_PROBLEMS:
            self._give_up(f"reading stopped here, after {MOST_PROBLEMS} problems")
        printable = "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in message[:400])
        self._problems.append(InputProblem(place[0], f"line {place[1]}", printable))

    def _give_up(self, message: str) -> None:
        raise InputError([*self._problems, InputProblem(self._place[0], f"line {self._place[1]}", message)])

    def _note(self, remark: Remark, subject: str) -> None:
        self.notes.add(remark, subject, self._place)

    def _emit(self, *words: object, kind: str = "") -> None:
        self._commands.append((Command(" ".join(map(str, words)), *self._place), kind))

    def _translate(self, words: list[Word]) -> None:
        if not words or not words[0].value:
            return
        if words[0].name:
            self._assign(words)
            return
        written = self._variables.fill(words[0].value)
        verb, rest = spell_out(written, COMMANDS) if written else None, words[1:]
        if verb is None:
            hint = ": put a space after ~" if written.startswith("~") else ""
            raise LineError(f"{written[:40]} is not a command of OpenDSS{hint}")
        if verb in self._handlers:
            self._handlers[verb](self._read_words(rest))
        elif verb == "var":
            for word in rest:
                if word.name and word.value:
                    self._variables.define(word)
        elif verb in policy.PLAIN_COMMANDS or (verb in policy.SOLVING_COMMANDS and self._is_snapshot):
            self._emit(verb)
        elif verb in policy.SOLVING_COMMANDS or verb in policy.TIME_STEP_COMMANDS:
            self._note(Remark.OTHER_MODE, verb)
        elif verb in policy.SHOWING_COMMANDS:
            self._note(Remark.SHOWS, verb)
        else:
            raise LineError(f"the command {verb} is refused: it {policy.WHY_REFUSED[verb]}")

    def _read_words(self, words: list[Word]) -> list[Word]:
        """The words that OpenDSS would read, with their variables filled in."""
        for count, word in enumerate(words):
            if not word.value:
                if lost := next((later for later in words[count:] if later.value), None):
                    self._note(Remark.CUT_SHORT, f"the words from {lost.name or lost.value[:20]} on")
                words = words[:count]
                break
        return [self._variables.fill_word(word) for word in words]

    # Elements

    def _target(self, words: list[Word], default_kind: str = "") -> tuple[str, str]:
        """The class and the name, as written, of the element that a command begins with."""
        self._active = None
        if not words or not ("object".startswith(words[0].name.lower()) or words[0].name.lower() == "element"):
            raise LineError("the command must begin with an element, such as Line.name")
        kind, dot, name = words[0].value.partition(".")
        kind, name = (kind.lower(), name) if dot else (default_kind, kind)
        if not kind or not name:
            raise LineError(f"{words[0].value} must be a class and a name, such as Line.name")
        if kind not in PROPERTIES and kind not in ("circuit", *policy.IDLE_CLASSES, *policy.UNMODELLED_CLASSES):
            raise LineError(f"{words[0].value}: hcopt knows no class {kind}")
        name = self._variables.fill(name)
        self._active = (kind, name)
        return kind, name

    def _new(self, words: list[Word]) -> None:
        kind, name = self._target(words)
        if kind == "circuit":
            self.roster.by_class[kind][name.lower()] = Definition(self._place)
            self.roster.by_class["vsource"]["source"] = Definition(self._place)
            self._active = ("vsource", "source")
            # The engine sets bus1 first, so a value without a name is the one after it.
            self._emit("new", Word("", f"circuit.{name}"), *self._properties("vsource", words[1:], position=1))
        elif not self.roster.has(kind, name.lower()):
            self.roster.by_class[kind][name.lower()] = Definition(self._place)
            self._change("new", kind, name, words[1:])
        else:
            if kind in PROPERTIES and "enabled" in PROPERTIES[kind] and kind not in policy.METER_CLASSES:
                if self._allows_duplicates:
                    raise LineError(f"there is already a {kind}.{name}, and hcopt tells elements apart by name")
                self._note(Remark.REDEFINED, f"{kind}.{name.lower()}")
            self._change("edit", kind, name, words[1:])

    def _edit(self, words: list[Word]) -> None:
        self._target(words)
        self._more(words[1:])

    def _more(self, words: list[Word]) -> None:
        if self._active is None:
            return
        kind, name = self._active
        if not kind:
            raise LineError("there is no element for this line to continue")
        if kind == "circuit" or not self.roster.has(kind, name.lower()):
            self._note(Remark.UNDEFINED, f"{kind}.{name.lower()}")
        else:
            self._change("edit", kind, name, words)

    def _assign(self, words: list[Word]) -> None:
        """`Line.name.property=value`, of which the class, or the class and the name, may be left out."""
        *element, name = words[0].name.split(".", 2)
        if element:
            self._select([Word("", ".".join(element))])
        self._more(self._read_words([Word(name, words[0].value, quoted=True), *words[1:]]))

    def _select(self, words: list[Word]) -> None:
        if words:
            kind, name = self._target(words, self._active[0] if self._active else "")
            if kind != "circuit" and not self.roster.has(kind, name.lower()):
                self._active = None
                raise LineError(f"{kind}.{name} is not defined")

    def _batch_edit(self, words: list[Word]) -> None:
        kind, pattern = self._target(words)
        if names := self.roster.by_class[kind]:
            self._active = (kind, next(reversed(names)))
            self._change("batchedit", kind, pattern, words[1:])

    def _change(self, verb: str, kind: str, name: str, words: list[Word]) -> None:
        if kind in PROPERTIES:
            properties = self._properties(kind, words)
            if properties or verb == "new":
                self._emit(verb, Word("", f"{kind}.{name}"), *properties, kind=kind)
        elif kind in policy.UNMODELLED_CLASSES:
            for word in words:
                is_like = word.name.lower() == "like"  # a copy starts enabled
                if is_like or (len(word.name) > 2 and "enabled".startswith(word.name.lower())):
                    for one in self.roster.matching(kind, name) if verb == "batchedit" else [name.lower()]:
                        self.roster.by_class[kind][one].enabled = is_like or _is_yes(word.value)

    def _properties(self, kind: str, words: list[Word], position: int = 0) -> list[Word]:
        kept, idle = checked_properties(
            kind, named(words, PROPERTIES[kind], f"property of a {kind}", position), self.files
        )
        for name in idle:
            self._note(Remark.IDLE, f"{name} of a {kind}")
        return kept

    def _enable(self, verb: str, words: list[Word]) -> None:
        kind, name = self._target(words)
        if name != "*":
            self._more([Word("enabled", "yes" if verb == "enable" else "no")])
        elif kind in PROPERTIES:
            self._emit(verb, f"{kind}.*", kind=kind)
        else:
            for definition in self.roster.by_class[kind].values():
                definition.enabled = verb == "enable"

    def _switch(self, verb: str, words: list[Word]) -> None:
        self._select(words or [Word("", "")])
        if self._active and (kind := self._active[0]) in PROPERTIES:
            # The terminal and then the conductor, whatever names they are given.
            numbers = [word._replace(name="") for word in words[1:3]]
            self._emit(verb, Word("", ".".join(self._active)), *numbers, kind=kind)

    # Options and solves

    def _set(self, words: list[Word]) -> None:
        for word in named(words, OPTIONS, "option of OpenDSS"):
            name, value = word.name, word.value.lower()
            if name == "mode":
                self._is_snapshot = value.startswith("s")
                if self._is_snapshot:
                    self._emit("set mode=snapshot")
                else:
                    self._note(Remark.OTHER_MODE, f"mode={value[:20]}")
            elif name in ("type", "class"):
                self._target([Word("", f"{value}.{next(reversed(self.roster.by_class[value]), '*')}")])
            elif name in ("element", "object"):
                self._select([word._replace(name="")])
            elif name == "datapath":
                self._change_folder([word])
            elif name == "allowduplicates":
                self._allows_duplicates = _is_yes(value)
            elif not policy.ONLY_VALUES.get(name, value).startswith(value):
                raise LineError(f"{name}={value} is refused: hcopt solves only {name}={policy.ONLY_VALUES[name]}")
            elif name in policy.CIRCUIT_OPTIONS or (name in policy.SNAPSHOT_OPTIONS and self._is_snapshot):
                self._emit("set", with_file_found(word, self.files))
            else:
                self._note(Remark.OTHER_MODE if name in policy.SNAPSHOT_OPTIONS else Remark.IDLE, f"set {name}")

    def _solve(self, words: list[Word]) -> None:
        self._set(words)
        if self._is_snapshot:
            self._emit("solve")
        else:
            self._note(Remark.OTHER_MODE, "solve")

    def _set_kv_base(self, words: list[Word]) -> None:
        if len(words) < 2:
            raise LineError("SetkVBase needs a bus and a voltage")
        base = "kvln" if words[1].name.lower() == "kvln" else "kvll"
        self._emit("setkvbase", words[0]._replace(name="bus"), words[1]._replace(name=base))

    def _reset(self, words: list[Word]) -> None:
        if not words or words[0].value.lower().startswith("c"):
            self._emit("reset controls")
        else:
            self._note(Remark.IDLE, "reset")

    def _clear(self, _: list[Word]) -> None:
        self.roster, self.coordinates = Roster(), {}
        self._active, self._is_snapshot, self._allows_duplicates = ("", ""), True, False
        self._emit("clear")

    # Other files

    def _redirect(self, verb: str, words: list[Word]) -> None:
        if not words:
            raise LineError(f"{verb} names no file")
        path = self.files.require(words[0].value, ".dss")
        self._note_moved(self._place)
        if path.resolve() in self._open_files:
            raise LineError(f"{path.name} is already being read, so this {verb} would never end")
        if len(self._open_files) > MOST_DEPTH:
            raise LineError(f"files are nested more than {MOST_DEPTH} deep, which is the limit")
        self._redirect_count += 1
        before, self.files.folder = self.files.folder, path.parent
        try:
            self._read(path)
        finally:
            self.files.folder = path.parent if verb == "compile" else before

    def _change_folder(self, words: list[Word]) -> None:
        folder = self.files.find(words[0].value) if words else self.files.folder
        if folder and folder.is_dir():
            self.files.folder = folder
        else:
            self._note(Remark.NO_FOLDER, words[0].value)

    def _read_coordinates(self, verb: str, words: list[Word]) -> None:
        name = words[0].value if words else verb
        path = self.files.find(name)
        if path is None:
            self._note(Remark.NO_COORDINATES, f"{name}, which is missing")
            return
        for number, bus, point in coordinate_rows(self.files.text(path)):
            if point is None:
                self.notes.add(Remark.NO_COORDINATES, f"a row of {path.name}", (str(path), number))
            else:
                self.coordinates[bus] = (point[1], point[0]) if verb == "latlongcoords" else point

    def _set_bus_xy(self, words: list[Word]) -> None:
        given = {word.name: word.value for word in named(words, ("bus", "x", "y"), "value of SetBusXY")}
        if "bus" in given and (point := point_of(given.get("x", ""), given.get("y", ""))):
            self.coordinates[given["bus"].lower()] = point
        else:
            self._note(Remark.NO_COORDINATES, "setbusxy")

    # The end

    def _account_for_classes(self) -> None:
        for kind in policy.UNMODELLED_CLASSES:
            enabled = {name: one for name, one in self.roster.by_class[kind].items() if one.enabled}
            if enabled:
                name, first = next(iter(enabled.items()))
                others = f" (and {len(enabled) - 1:,} more)" if len(enabled) > 1 else ""
                remedy = f"To study the feeder without, add the line: BatchEdit {kind}..* enabled=no"
                self._refuse(f"{kind}.{name}{others}: hcopt does not model this class. {remedy}", first.place)
        idle = policy.IDLE_CLASSES + (() if allocates(self._commands) else policy.METER_CLASSES)
        remarks = {
            Remark.DISABLED: policy.UNMODELLED_CLASSES,
            Remark.IDLE: idle,
            Remark.PROTECTION: policy.PROTECTION_CLASSES,
        }
        for remark, kinds in remarks.items():
            for kind in kinds:
                for definition in self.roster.by_class[kind].values():
                    self.notes.add(remark, kind, definition.place)


def _is_yes(value: str) -> bool:
    return value.lower().startswith(("y", "t"))
