"""The modes of a linear plant: which of them last, which a reading sees, and their discretisation."""
