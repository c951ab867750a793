"""Run the very PTX that a GPU would get on the CPU, an instruction and a thread at a time.

An instruction that is not known here is an error, and so is an access that is misaligned or outside
the kernel's buffers, a write to an input, and a word of the output that two threads touch. The
output starts as NaN. Threads therefore exchange nothing, and their order cannot matter.
"""

import re
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.extending import intrinsic

# fmt: off
(
    MOV, BRA, RET, NOTHING, LOAD, STORE, SELECT, TO_FLOAT, TO_INTEGER,
    ADD, SUB, MUL, MAD, MUL_HIGH, DIV, REM, NEG, ABS, MIN, MAX,
    AND, OR, XOR, NOT, SHL, SHR, COMPARE,
    FADD, FSUB, FMUL, FMA, FDIV, FRCP, FSQRT, FNEG, FABS, FMIN, FMAX, FCOMPARE,
) = range(39)
_ON_INTEGERS = dict(
    mov=MOV, cvta=MOV, selp=SELECT, add=ADD, sub=SUB, mul=MUL, mad=MAD, div=DIV, rem=REM, neg=NEG,
    abs=ABS, min=MIN, max=MAX, xor=XOR, shl=SHL, shr=SHR, **{"and": AND, "or": OR, "not": NOT},
)
_ON_FLOATS = dict(
    mov=MOV, selp=SELECT, add=FADD, sub=FSUB, mul=FMUL, fma=FMA, div=FDIV, rcp=FRCP, sqrt=FSQRT,
    neg=FNEG, abs=FABS, min=FMIN, max=FMAX,
)
# fmt: on
_LESS, _EQUAL, _GREATER, _UNORDERED = 1, 2, 4, 8  # a comparison is the set of outcomes that pass it
_ORDERED = dict(lt=1, eq=2, le=3, gt=4, ne=5, ge=6)
_TESTS = _ORDERED | {f"{name}u": passing | _UNORDERED for name, passing in _ORDERED.items()}
_TESTS |= dict(lo=1, ls=3, hi=4, hs=6, num=7, nan=8)
_HARMLESS = {"rn", "lo", "uni", "to", "global", "nc"}
# The registers that a thread starts with. The first is always true, for instructions with no guard.
_GIVEN = "1", "%ctaid.x", "%ntid.x", "%tid.x", "param_0", "param_1", "param_2"
_FAULTS = {
    1: "an access is out of bounds or misaligned",
    2: "an input is written",
    3: "two threads touch one word",
    4: "a thread does not end",
}
_MOST_STEPS = 10**11
_SIGN = -(2**63)


class KernelFault(Exception):
    pass


class Program(NamedTuple):
    """A row of `code` has the columns that `_run_thread` names."""

    name: str
    code: np.ndarray
    registers: np.ndarray  # constants have one too
    text: list[str]


@cache
def parse(ptx: str) -> Program:
    [(name, body)] = re.findall(r"\.entry (\w+)\(.*?\{(.*)\}", re.sub(r"//.*", "", ptx), re.S)
    labels: dict[str, int] = {}
    text: list[str] = []
    for line in re.sub(r"[{}]", "", body).replace(":", ":;").split(";"):
        line = " ".join(line.split())
        if line.endswith(":"):
            labels[line[:-1]] = len(text)
        elif line and not line.startswith((".reg", ".pragma")):
            text.append(line.replace(f"{name}_param", "param"))
    slots = {register: index for index, register in enumerate(_GIVEN)}
    code = [_decode(line, lambda x: slots.setdefault(x, len(slots)), labels) for line in text]
    return Program(name, np.array(code), np.array([_constant(x) for x in slots], np.uint64), text)


def _constant(operand: str) -> int:
    if operand.startswith(("%", "param")):
        return 0x7FF8_DEAD_DEAD_DEAD  # a NaN, and no address
    return (int(operand[2:], 16) if operand[:2].lower() == "0d" else int(operand, 0)) % 2**64


def _decode(line: str, slot: Callable[[str], int], labels: dict[str, int]) -> tuple[int, ...]:
    [(negated, guard, opcode, rest)] = re.findall(r"^(?:@(!?)(%\w+) )?(\S+) ?(.*)", line)
    name, *parts = opcode.split(".")
    operands, extra = rest.split(", ") if rest else [], 0
    kinds = [part for part in parts if re.fullmatch(r"[bus](16|32|64)|f64|pred", part)] or ["b64"]
    options = [x for x in parts if x not in kinds and (x not in _HARMLESS or name == "setp")]
    written, read = kinds[0], kinds[-1]
    match name, *options:
        case ("bra",):
            operation, extra = BRA, labels[operands.pop()]
        case ("ret",):
            operation = RET
        case "bar", "warp", "sync":
            operation = NOTHING
        case "ld", "param":
            operation, operands[1] = MOV, operands[1].strip("[]")
        case ("ld" | "st",) if "global" in parts:
            address, value = operands[::-1] if name == "ld" else operands
            base, _, offset = address.strip("[]").partition("+")
            operation, extra = LOAD if name == "ld" else STORE, int(offset or 0)
            operands, written = [value, base], "b64"
        case "setp", test:
            operation, extra = FCOMPARE if read == "f64" else COMPARE, _TESTS[test]
        case ("cvt",) if read != "f64":
            operation = TO_FLOAT if written == "f64" else MOV
        case "cvt", "rzi" if kinds == ["s64", "f64"]:
            operation = TO_INTEGER
        case "mul" | "mad", "wide":
            operation, written = _ON_INTEGERS[name], "b64"
        case "mul", "hi":
            operation = MUL_HIGH
        case (_,) if name in (known := _ON_FLOATS if read == "f64" else _ON_INTEGERS):
            operation = known[name]
        case _:
            raise KernelFault(f"Unknown instruction: {line}")
    if len(operands) > 4 or (operation not in (BRA, RET, NOTHING) and not set(kinds) <= set(parts)):
        raise KernelFault(f"Unknown instruction: {line}")
    registers = [*map(slot, operands), 0, 0, 0, 0][:4]
    unused = (63 if kind == "pred" else 64 - int(kind[1:]) for kind in (read, written))
    return operation, slot(guard or "1"), not negated, *registers, extra, read[0] == "s", *unused


def launch(ptx: str, name: str, blocks: int, block_size: int, *buffers: np.ndarray) -> np.ndarray:
    """Fill the last of three buffers, and give how many times each instruction ran."""
    program = parse(ptx)
    if name != program.name:
        raise KernelFault(f"There is no kernel {name}")
    memory = tuple(np.array(buffer).view(np.int64) for buffer in buffers)
    memory[2].view(float)[:] = np.nan
    owners, runs = np.full(len(memory[2]), -1, np.int32), np.zeros(len(program.code), np.int64)
    for thread in range(blocks * block_size):
        registers = program.registers.view(np.int64).copy()
        starts = [(k + 1) << 40 for k in range(3)]
        registers[1 : len(_GIVEN)] = thread // block_size, block_size, thread % block_size, *starts
        fault, at = _run_thread(program.code, registers, memory, owners, thread, runs)
        if fault:
            raise KernelFault(f"In thread {thread} {_FAULTS[fault]}: {program.text[at]}")
    buffers[2][...] = memory[2].view(buffers[2].dtype)
    return runs


@intrinsic
def _fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    return a(a, b, c), lambda _, builder, __, args: builder.fma(*args)


@intrinsic
def _high_product(_: Any, a: Any, b: Any, shift: Any, is_signed: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        wide = type(args[0].type)(128)
        a, b = (
            builder.select(args[3], builder.sext(x, wide), builder.zext(x, wide)) for x in args[:2]
        )
        return builder.trunc(
            builder.ashr(builder.mul(a, b), builder.zext(args[2], wide)), args[0].type
        )

    return a(a, b, shift, is_signed), emit


@numba.njit(inline="always")
def _narrowed(word: Any, unused: int, is_signed: bool) -> Any:
    """The low bits of a word, extended to 64 again."""
    word = word << unused
    return word >> unused if is_signed else np.int64(np.uint64(word) >> np.uint64(unused))


@numba.njit(cache=True, error_model="numpy", nogil=True)
def _run_thread(
    code: Any, words: Any, memory: Any, owners: Any, thread: int, runs: Any
) -> tuple[int, int]:
    floats, at = words.view(np.float64), 0
    launch, given, filled = memory
    for _ in range(_MOST_STEPS):
        here, at = at, at + 1
        operation, guard, wanted = code[here, 0], code[here, 1], code[here, 2]
        if words[guard] & 1 != wanted:
            continue
        runs[here] += 1
        to, first, second, third = code[here, 3], code[here, 4], code[here, 5], code[here, 6]
        extra, is_signed, unread, unwritten = (
            code[here, 7],
            code[here, 8] > 0,
            code[here, 9],
            code[here, 10],
        )

        if operation >= FADD:
            x, y = floats[first], floats[second]
            if operation == FCOMPARE:
                found = _LESS if x < y else _EQUAL if x == y else _GREATER if x > y else _UNORDERED
                words[to] = found & extra != 0
            else:
                floats[to] = _calculate(operation, x, y, floats[third])
        elif operation in (LOAD, STORE):
            address, size = words[first] + extra, 8 - unread // 8
            buffer, word = (address >> 40) - 1, (address & (2**40 - 1)) >> 3
            length = len(filled) if buffer == 2 else len(given) if buffer == 1 else len(launch)
            if not 0 <= buffer <= 2 or word >= length or address & (size - 1):
                return 1, here
            if buffer == 2:
                if owners[word] not in (-1, thread):
                    return 3, here
                owners[word] = thread
            if operation == LOAD:
                value = (
                    filled[word] if buffer == 2 else given[word] if buffer == 1 else launch[word]
                )
                words[to] = _narrowed(value >> 8 * (address & 7), unread, is_signed)
            elif buffer == 2 and size == 8:
                filled[word] = words[to]
            else:
                return 2, here
        elif operation == BRA:
            at = extra
        elif operation == RET:
            return 0, here
        elif operation != NOTHING:
            a, b = (
                _narrowed(words[first], unread, is_signed),
                _narrowed(words[second], unread, is_signed),
            )
            if operation == TO_FLOAT:
                floats[to] = np.float64(a) if is_signed else np.float64(np.uint64(a))
            elif operation == TO_INTEGER:
                words[to] = np.int64(floats[first])
            else:
                if operation in (SHL, SHR):
                    b = words[second] & (2**32 - 1)
                value = _count(operation, a, b, words[third], extra, is_signed, 64 - unread)
                words[to] = _narrowed(value, unwritten, False)
    return 4, at


@numba.njit(inline="always", error_model="numpy")
def _calculate(operation: int, x: float, y: float, z: float) -> Any:
    if operation == FMUL:
        return x * y
    if operation == FMA:
        return _fma(x, y, z)
    if operation == FADD:
        return x + y
    if operation == FSUB:
        return x - y
    if operation == FNEG:
        return -x
    if operation == FABS:
        return abs(x)
    if operation == FDIV:
        return x / y
    if operation == FRCP:
        return 1.0 / x
    if operation == FSQRT:
        return np.sqrt(x)
    return np.fmin(x, y) if operation == FMIN else np.fmax(x, y)


@numba.njit(inline="always", error_model="numpy")
def _count(operation: int, a: int, b: int, c: int, passing: int, is_signed: bool, bits: int) -> Any:
    is_less = a < b if is_signed else a ^ _SIGN < b ^ _SIGN
    if operation == MOV:
        return a
    if operation == SELECT:
        return a if c & 1 else b
    if operation == ADD:
        return a + b
    if operation == SUB:
        return a - b
    if operation == COMPARE:
        return np.int64((_LESS if is_less else _EQUAL if a == b else _GREATER) & passing != 0)
    if operation == MUL:
        return a * b
    if operation == MAD:
        return a * b + c
    if operation == AND:
        return a & b
    if operation == OR:
        return a | b
    if operation == XOR:
        return a ^ b
    if operation == NOT:
        return ~a
    if operation == NEG:
        return -a
    if operation == ABS:
        return abs(a)
    if operation in (MIN, MAX):
        return a if is_less == (operation == MIN) else b
    if operation == SHL:
        return a << b if b < bits else 0
    if operation == SHR and is_signed:
        return a >> min(b, 63)
    if operation == SHR:
        return np.int64(np.uint64(a) >> np.uint64(b)) if b < bits else 0
    if operation == MUL_HIGH:
        return _high_product(a, b, bits, is_signed)
    if is_signed:  # towards zero
        quotient: Any = abs(a) // abs(b) * (1 if (a < 0) == (b < 0) else -1)
    else:
        quotient = np.int64(np.uint64(a) // np.uint64(b))
    return quotient if operation == DIV else a - quotient * b
