"""Finds grains by their fields.

`_criteria` and `_conditions` say what is wanted and `_plan` how to find it, with no I/O. `_search`
does so in a snapshot, and `_query` offers it to programs.
"""
