"""How much a file may ask of the readers. docs/reference/formats.md states these."""

FILE_BYTES = 256 * 2**20
UNPACKED_BYTES = 256 * 2**20  # a workbook, an archive or a Parquet file once it is decompressed
MATLAB_BYTES = 64 * 2**20  # the text of a .m file, or a .mat file once it is decompressed
NESTING = 64  # brackets, operators, structs and cells inside one another
TOKENS = 1_000_000  # a run of plain numbers counts as one
VALUE_SIZE = 10_000_000  # the numbers in one matrix
TOTAL_SIZE = 100_000_000  # the numbers that all statements together read and build
TABLE_CELLS = 50_000_000  # the cells of a table or of a whole workbook, empty ones included
TABLE_COLUMNS = 500_000
SHEETS = 1_000  # the parts of a workbook, or the files in an archive
