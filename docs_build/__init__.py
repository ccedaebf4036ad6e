"""What builds the manual: the hooks of MkDocs, and `python -m docs_build` for its pictures."""
