"""Host code that turns columns of data frames into numbers, and back. Read `host_columns` first."""
