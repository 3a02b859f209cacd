"""A time to an event.

`times` and `event_codes` read the columns, and `follow_up` holds the question. `life_table` gives
the risks and hazard ratios, under any weights from `censoring_model`, which `dropout` decides on.
`effects` puts it together for two arms, `arms` for more, and `rates` for counts of events.
"""
