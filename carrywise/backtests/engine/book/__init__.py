"""The account of a book: several markets on one equity, with flows and any kind of margin."""
