"""The interactive view of a result: its content in Python, and its drawing in ``page/``."""
