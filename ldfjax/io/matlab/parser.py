"""Parsing tokens into statements, by recursive descent with MATLAB's precedence."""

from typing import NoReturn

from ldfjax.io import limits
from ldfjax.io.matlab import syntax
from ldfjax.io.matlab.syntax import Expression
from ldfjax.io.matlab.tokens import SourceError, Token, tokenize

_LEVELS = ["||", "&&", "|", "&", "< <= > >= == ~=", ":", "+ -", "* / .* ./"]
_PRECEDENCE = {symbol: level for level, row in enumerate(_LEVELS) for symbol in row.split()}
_SIGNS = ("+", "-", "~")
_KEYWORDS = {"for", "parfor", "while", "if", "switch", "try", "function", "global", "persistent"}


class UnsupportedError(SourceError):
    """What may be good MATLAB, but is outside the subset."""


def parse(source: str) -> syntax.Program:
    return _Parser(tokenize(source)).program()


class _Parser:
    def __init__(self, tokens: list[Token]) -> None:
        self._tokens = iter(tokens)
        self.next = next(self._tokens)
        self.depth = 0

    def program(self) -> syntax.Program:
        self.skip_separators()
        outputs = self.header() if self.accept_word("function") else []
        statements = []
        while self.skip_separators() != "eof" and not self.accept_word("return"):
            if self.accept_word("end") or self.accept_word("endfunction"):
                if self.skip_separators() != "eof":
                    raise UnsupportedError("Only comments may follow the last `end`.", self.next.at)
                break
            statements.append(self.statement())
            if self.next.kind not in (";", ",", "eof"):
                self.unexpected()
        return syntax.Program(outputs, statements)

    def header(self) -> list[str]:
        """Read `function OUTPUTS = name(inputs)`. MATLAB itself ignores the name."""
        outputs = self.names() if self.accept("[") else [self.expect("name").text]
        if not self.accept("="):
            return []
        while self.next.kind in ("name", "number", "-", "."):
            self.take()  # exporters copy the file's name here, whatever it is
        if self.accept("("):
            self.arguments()
        return outputs

    def statement(self) -> syntax.Statement:
        first = self.next
        if first.kind == "name" and first.text in _KEYWORDS:
            raise UnsupportedError(f"ldfjax does not evaluate `{first.text}`.", first.at)
        if self.accept("["):
            names = self.names()
            self.expect("=")
            return syntax.Unpacking(names, self.reference(), first.at)
        target = self.reference()
        if self.accept("="):
            return syntax.Assignment(target, self.expression(), first.at)
        words = [".".join(target.path)]
        while self.next.kind == "name":
            words.append(self.take().text)
        if target.arguments:
            words.append("(...)")
        return syntax.Command(" ".join(words), first.at)

    def names(self) -> list[str]:
        names = []
        while not self.accept("]"):
            names.append("~" if self.accept("~") else self.expect("name").text)
            self.accept(",")
        return names

    def expression(self, lowest: int = 0) -> Expression:
        """Read operands joined by operators whose precedence is at least `lowest`."""
        self.depth += 1
        if self.depth > limits.NESTING:
            message = f"The expression nests deeper than the limit of {limits.NESTING}."
            raise SourceError(message, self.next.at)
        first, steps = self.operand(), list[tuple[str, Expression | None]]()
        while (level := _PRECEDENCE.get(self.next.kind, -1)) >= lowest:
            operator, right = self.take().kind, self.expression(level + 1)
            if operator == ":":
                first, steps = self.range(syntax.Chain(first, steps), right), []
            else:
                steps.append((operator, right))
        self.depth -= 1
        return syntax.Chain(first, steps) if steps else first

    def range(self, start: Expression, second: Expression) -> Expression:
        if not self.accept(":"):
            return syntax.Range(start, syntax.Literal(1.0), second)
        stop = self.expression(_PRECEDENCE[":"] + 1)
        if self.next.kind == ":":
            self.unexpected()
        return syntax.Range(start, second, stop)

    def operand(self) -> Expression:
        """Powers and transposes bind tighter than a sign: -2^2 is -4, and 2^-1^2 is (2^-1)^2."""
        if self.next.kind in _SIGNS:
            return syntax.Unary(self.take().kind, self.expression(len(_LEVELS)))
        first, steps = self.primary(), list[tuple[str, Expression | None]]()
        while self.next.kind in ("'", ".'", "^", ".^"):
            operator = self.take().kind
            if operator.endswith("'"):
                steps.append((operator, None))
            elif self.next.kind in _SIGNS:
                steps.append((operator, syntax.Unary(self.take().kind, self.primary())))
            else:
                steps.append((operator, self.primary()))
        return syntax.Chain(first, steps) if steps else first

    def primary(self) -> Expression:
        match self.next.kind:
            case "number":
                return syntax.Literal(float(self.take().text))
            case "string":
                return syntax.Literal(self.take().text)
            case "name":
                return syntax.End() if self.accept_word("end") else self.reference()
            case "[" | "{":
                return self.brackets()
        self.expect("(")
        inner = self.expression()
        self.expect(")")
        return inner

    def reference(self) -> syntax.Reference:
        path = [self.expect("name").text]
        while self.accept("."):
            path.append(self.expect("name").text)
        return syntax.Reference(tuple(path), self.arguments() if self.accept("(") else None)

    def arguments(self) -> list[Expression]:
        arguments: list[Expression] = []
        while not self.accept(")"):
            if arguments:
                self.expect(",")
            arguments.append(syntax.Colon() if self.accept(":") else self.expression())
        return arguments

    def brackets(self) -> syntax.Brackets:
        is_cell = self.take().kind == "{"
        closer, rows = "}" if is_cell else "]", []
        while not self.accept(closer):
            if not self.accept(";"):
                rows.append(self.row(closer))
        return syntax.Brackets(rows, is_cell)

    def row(self, closer: str) -> syntax.Row:
        row = syntax.Row([], self.next.at)
        while self.next.kind not in (";", closer):
            if self.next.numbers is not None:
                row.elements.append(syntax.Numbers(self.next.numbers))
                self.take()
            else:
                row.elements.append(self.expression())
            if self.next.kind not in (";", closer):
                self.expect(",")
        return row

    def take(self) -> Token:
        token, self.next = self.next, next(self._tokens, self.next)
        return token

    def accept(self, kind: str) -> Token | None:
        return self.take() if self.next.kind == kind else None

    def accept_word(self, word: str) -> Token | None:
        return self.accept("name") if self.next.text == word else None

    def expect(self, kind: str) -> Token:
        return self.accept(kind) or self.unexpected()

    def skip_separators(self) -> str:
        while self.next.kind in (";", ","):
            self.take()
        return self.next.kind

    def unexpected(self) -> NoReturn:
        kind, text, at, _ = self.next
        if kind == "eof" or (kind == ";" and text != ";"):
            raise SourceError("The statement ends too early.", at)
        raise UnsupportedError(f"{text[:40]!r} is not understood here.", at)
