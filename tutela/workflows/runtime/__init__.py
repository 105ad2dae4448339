"""The I/O around a run's rules: the driver that commits its turns, and the tasks of its steps."""
