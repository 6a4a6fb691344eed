"""Bounds on the log determinant of a principal submatrix: maximum-entropy sampling."""
