"""Tables from CSV files, workbooks, Parquet files and DataFrames, for every reader of tables."""

from ldfjax.io.tabular.reader import TableSource as TableSource
from ldfjax.io.tabular.reader import read_sheets as read_sheets
from ldfjax.io.tabular.reader import read_table as read_table
from ldfjax.io.tabular.reader import read_tables as read_tables
from ldfjax.io.tabular.table import Table as Table
