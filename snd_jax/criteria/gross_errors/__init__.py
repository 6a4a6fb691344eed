"""Design against gross errors, and by the money that information is worth. See docs/gross-errors.md."""
