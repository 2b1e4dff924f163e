"""Checks of arguments, parallel tasks and settings of the process, for every other folder."""
