"""What happened, for longer than the journal keeps it: events, and roll-ups of an hour.

    slot -> rollup.py -> writer.py -> file.py, thinning.py              in the daemon
    file.py, journalled.py -> reader.py -> timeline.py -> report.py     in a query
    text.py, tables.py, picture.py, chart.py                            its answer's forms

A roll-up is a sum over slots, so the journal can stand in for any that is missing: those of an
earlier release, and the last minutes before a crash. docs/history.md is the manual.
"""
