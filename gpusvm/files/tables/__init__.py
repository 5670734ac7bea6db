"""Spreadsheets and delimited text: from bytes to cells, to a table, to typed columns, to features."""
