"""The figures that only a book or a fund with flows has."""
