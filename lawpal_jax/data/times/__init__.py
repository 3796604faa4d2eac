"""Find the time in a table: its columns, its calendar and the period that a row covers."""
