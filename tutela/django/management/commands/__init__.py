"""The commands that `tutela.django` adds to `manage.py`."""
