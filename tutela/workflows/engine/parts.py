"""The kinds of part in which a run is stored, beside its header. The strings belong to the stored format."""

STEP_PART = "visit"
"""One step, numbered by its id."""
SIGNAL_PART = "early"
"""One buffered signal, as its type and its data."""
NAMES_PART = "names"
"""The names of the workflow's steps, so that a run can be described with no definition. Its number is 0."""

PART_KINDS = (STEP_PART, SIGNAL_PART, NAMES_PART)
