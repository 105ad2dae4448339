"""Django looks for an app's commands under this name."""
