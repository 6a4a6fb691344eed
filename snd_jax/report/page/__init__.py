"""report.html: one file, with no scripts and nothing fetched, made from result.json alone."""

from snd_jax.report.page.document import page

__all__ = ["page"]
