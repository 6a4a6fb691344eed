"""Charts: what each one shows, and how it is drawn as SVG or with Matplotlib."""
