"""Recognising timestamps and inferring their frequency, for frames and files alike.

- `columns` finds the time columns and converts them, with `text`, `numeric` and `zones`.
- `inference` chooses a fixed frequency from `frequency`, or one of the `schedules`.
- `holidays` finds the days on which rows are regularly absent.

Local times are naive: they have no zone. Plain arrays of times count microseconds since 1970, which
reach further than nanoseconds.
"""
