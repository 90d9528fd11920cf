"""From bytes to tables: archives, workbooks, CSV and JSON."""
