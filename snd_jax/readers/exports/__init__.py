"""The files of other programs that describe a flowsheet, but are not tables."""
