"""Generates the manual's reference pages from the source. `python -m manual` writes them.

source       docstrings and signatures, read without importing anything
values       what a key accepts and its default, in words
markdown     pages, tables and links
keys         docs/reference/keys.md
commands     docs/reference/commands.md
python_api   docs/reference/python-api.md
"""
