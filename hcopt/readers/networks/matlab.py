"""Works out the assignments in a MATPOWER case file. It knows arithmetic and nothing else, and runs nothing."""

import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from hcopt.numerics.arrays import Floats, Ints
from hcopt.readers.findings import Findings, quoted
from hcopt.readers.size_limits import MOST_CELLS, MOST_NESTING, MOST_VARIABLES

# What MATPOWER's idx_* functions return, in their order.
INDEX_FUNCTIONS = {
    "idx_bus": [1, 2, 3, 4, *range(1, 18)],
    "idx_brch": [*range(1, 12), *range(14, 20), 12, 13, 20, 21],
    "idx_gen": [*range(1, 11), *range(22, 26), *range(11, 22)],
    "idx_cost": [1, 2, *range(1, 6)],
}
INDEX_NAMES = {
    "idx_bus": "PQ PV REF NONE BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN",
    "idx_brch": "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS",
    "idx_gen": "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN",
}
CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan}
FUNCTIONS: dict[str, Callable[[Floats], Floats]] = {
    **{name: getattr(np, name) for name in ("sqrt", "sin", "cos", "tan", "abs", "exp", "log")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan")},
}
OPERATORS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
NUMBER = r"(?:\d+(?:\.(?![*/^])\d*)?|\.\d+)(?:[eE][+-]?\d+)?"
TOKEN = re.compile(rf"{NUMBER}|[A-Za-z]\w*(?:\.[A-Za-z]\w*)*|\.[*/^]|\S", re.ASCII)
STRING = re.compile(r"'((?:[^'\n]|'')*)'")
PIECE = re.compile(r"(?<![\w)\]])'(?:[^'\n]|'')*'|[%#].*|\.\.\..*\n?|[^'%#.;,\n()\[\]{}]+|[\s\S]")


class UnreadableError(Exception):
    """A statement that is not among the forms known here."""


def evaluate(text: str, findings: Findings) -> dict[str, Any]:
    """The fields of the case: matrices, or lists of texts. Each statement that is not understood is refused."""
    values: dict[str, Any] = {}
    case_name, faults = "mpc", []
    for line, statement in _statements(text):
        if function := re.fullmatch(r"function\s+(\w+)\s*=\s*\w+\s*(\(\s*\))?", statement):
            case_name = function[1]
            continue
        try:
            with np.errstate(all="ignore"):
                _carry_out(statement, values)
        except UnreadableError as error:
            faults.append((f"line {line}", f"{quoted(' '.join(statement[:200].split()))} is not read: {error}"))
    findings.refuse_each(faults, len(faults))
    if faults:
        findings.raise_problems()
    return {name.partition(".")[2]: value for name, value in values.items() if name.startswith(f"{case_name}.")}


def _statements(text: str) -> Iterator[tuple[int, str]]:
    pieces: list[str] = []
    line, first_line, depth = 1, 0, 0
    for match in PIECE.finditer(_without_block_comments(text)):
        piece = match[0]
        if depth == 0 and piece in (";", ",", "\n"):
            if first_line:
                yield first_line, "".join(pieces).strip()
            pieces, first_line = [], 0
        elif piece.startswith("..."):
            pieces.append(" ")
        elif piece[0] not in "%#":
            pieces.append(piece)
            first_line = first_line or (line if piece.strip() else 0)
            depth = max(0, depth + (piece in ("(", "[", "{")) - (piece in (")", "]", "}")))
        line += piece.endswith("\n")
    if first_line:
        yield first_line, "".join(pieces).strip()


def _without_block_comments(text: str) -> str:
    lines, depth = [], 0
    for line in text.split("\n"):
        depth += line.strip() == "%{"
        lines.append("" if depth else line)
        depth -= depth > 0 and line.strip() == "%}"
    return "\n".join(lines)


def _carry_out(statement: str, values: dict[str, Any]) -> None:
    target, _, source = (part.strip() for part in statement.partition("="))
    if statement in ("end", "endfunction"):
        return
    if statement == "define_constants":
        for function, names in INDEX_NAMES.items():
            _carry_out(f"[{names}] = {function}", values)
    elif source in INDEX_FUNCTIONS and target.startswith("["):
        numbers = (np.array([[number]], float) for number in INDEX_FUNCTIONS[source])
        values.update(zip(re.findall(r"[\w~]+", target), numbers, strict=False))
    elif not source or not (place := re.fullmatch(r"([A-Za-z][\w.]*)\s*(\(.*\))?", target, re.DOTALL)):
        raise UnreadableError("only assignments of numbers are understood")
    elif place[2]:
        _assign_part(place[1], place[2], source, values)
    elif source.startswith(("'", '"', "{")):
        values[place[1]] = [text.replace("''", "'") for text in STRING.findall(source)]
    else:
        values[place[1]] = _value(source, values)
    if len(values) > MOST_VARIABLES or sum(getattr(value, "size", 0) for value in values.values()) > MOST_CELLS:
        values.clear()
        raise UnreadableError(f"the case is beyond the limit of {MOST_VARIABLES} variables or {MOST_CELLS:,} numbers")


def _assign_part(name: str, subscripts: str, source: str, values: dict[str, Any]) -> None:
    parser = _Parser(subscripts, values)
    matrix = parser.variable(name).copy()
    rows, columns = parser.subscripts(matrix)
    parser.expect("")
    value = _value(source, values)
    if value.size != 1 and value.shape != (len(rows), len(columns)):
        raise UnreadableError("its two sides differ in size")
    matrix[np.ix_(rows, columns)] = value
    values[name] = matrix


def _value(source: str, values: dict[str, Any]) -> Floats:
    if source.startswith("[") and source.find("]") == len(source) - 1:
        return _matrix(source[1:-1], values)
    parser = _Parser(source, values)
    value = parser.sum()
    parser.expect("")
    return value


def _matrix(body: str, values: dict[str, Any]) -> Floats:
    rows = [_row(text, values) for text in re.split(r"[;\n]", body) if text.strip()]
    for number, row in enumerate(rows, start=1):
        if len(row) != len(rows[0]):
            raise UnreadableError(f"its row {number} has {len(row)} numbers, and the first has {len(rows[0])}")
    return np.array(rows, float).reshape(len(rows), len(rows[0]) if rows else 0)


def _row(text: str, values: dict[str, Any]) -> list[float]:
    try:
        return [float(word) for word in text.replace(",", " ").split()]
    except ValueError:
        # Spaces part the elements, as in "1 -2", but not around an operator, as in "1 - 2".
        joined = re.sub(r" ?([*/^]) ?| ([+-]) |(\() | (\))", lambda match: match[0].strip(), " ".join(text.split()))
    elements = [_value(word, values) for word in re.split(r"[ ,]+", joined) if word]
    if any(element.size != 1 for element in elements):
        raise UnreadableError("a matrix may hold only single numbers")
    return [element.item() for element in elements]


class _Parser:
    """Recursive descent, with MATLAB's precedence. Every value is a matrix."""

    def __init__(self, source: str, values: dict[str, Any]) -> None:
        self.source, self.values = source, values
        self.tokens = TOKEN.finditer(source)
        self.depth = 0
        self.advance()

    def advance(self) -> None:
        self.match = next(self.tokens, None)
        self.token = self.match[0] if self.match else ""

    def take(self, *options: str) -> str:
        token = self.token
        if token not in options:
            return ""
        self.advance()
        return token

    def expect(self, token: str) -> None:
        if self.token != token:
            raise UnreadableError(f"{quoted(self.token)} is not expected" if self.token else "it ends too early")
        self.advance()

    def sum(self) -> Floats:
        self.depth += 1
        if self.depth > MOST_NESTING:
            raise UnreadableError(f"it is nested more than {MOST_NESTING} levels deep, which is the limit")
        value = self.product()
        while operator := self.take("+", "-"):
            value = _apply(operator, value, self.product())
        self.depth -= 1
        return value

    def product(self) -> Floats:
        value = self.sign() * self.power()
        while operator := self.take("*", "/", ".*", "./"):
            value = _apply(operator, value, self.sign() * self.power())
        return value

    def sign(self) -> int:
        sign = 1
        while operator := self.take("+", "-"):
            sign *= -1 if operator == "-" else 1
        return sign

    def power(self) -> Floats:
        value = self.operand()
        while operator := self.take("^", ".^"):
            value = _apply(operator, value, self.sign() * self.operand())
        return value

    def operand(self) -> Floats:
        token = self.token
        if token == "[":
            return self.bracketed()
        if token == "(":
            return self.parenthesised()
        if not re.match(r"\.?\w", token, re.ASCII):
            raise UnreadableError(f"{quoted(token)} is not expected" if token else "it ends too early")
        self.advance()
        if re.fullmatch(NUMBER, token):
            return np.array([[float(token)]])
        if token in FUNCTIONS and token not in self.values:
            return FUNCTIONS[token](self.parenthesised())
        matrix = self.variable(token)
        return matrix[np.ix_(*self.subscripts(matrix))] if self.token == "(" else matrix

    def parenthesised(self) -> Floats:
        self.expect("(")
        value = self.sum()
        self.expect(")")
        return value

    def bracketed(self) -> Floats:
        start = self.match.end() if self.match else 0
        self.advance()
        while self.token not in ("[", "]", ""):
            self.advance()
        end = self.match.start() if self.match else 0
        self.expect("]")
        return _matrix(self.source[start:end], self.values)

    def variable(self, name: str) -> Floats:
        value = self.values.get(name, CONSTANTS.get(name))
        if value is None or isinstance(value, list):
            raise UnreadableError(f"{quoted(name)} is not a known number or function")
        return np.atleast_2d(value)

    def subscripts(self, matrix: Floats) -> tuple[Ints, Ints]:
        self.expect("(")
        rows = self.subscript(matrix.shape[0])
        self.expect(",")
        columns = self.subscript(matrix.shape[1])
        self.expect(")")
        return rows, columns

    def subscript(self, size: int) -> Ints:
        if self.take(":"):
            return np.arange(size)
        positions = self.positions(size)
        if self.take(":"):
            return np.arange(positions[0], self.positions(size)[0] + 1)
        return positions

    def positions(self, size: int) -> Ints:
        numbers = np.array([size], float) if self.take("end") else self.sum().ravel()
        if not 0 < len(numbers) <= size or not np.all((numbers >= 1) & (numbers <= size) & (numbers % 1 == 0)):
            raise UnreadableError("a subscript is outside its matrix")
        return numbers.astype(np.int64) - 1


def _apply(operator: str, left: Floats, right: Floats) -> Floats:
    single_left, single_right = left.size == 1, right.size == 1
    by_element = {"*": single_left or single_right, "/": single_right, "^": single_left and single_right}
    if not by_element.get(operator, single_left or single_right or left.shape == right.shape):
        raise UnreadableError(f"{operator!r} is understood only element by element")
    return OPERATORS[operator[-1]](left, right)
