"""How much a file may ask of the readers. docs/formats.md states these, beside real use."""

FILE_BYTES = 256 * 2**20
MATLAB_BYTES = 64 * 2**20  # the text of a .m file, or a .mat file once it is decompressed
NESTING = 64  # brackets, operators, structs and cells inside one another
TOKENS = 1_000_000  # a run of plain numbers counts as one
VALUE_SIZE = 10_000_000  # the numbers in one matrix
TOTAL_SIZE = 100_000_000  # the numbers that all statements together read and build
