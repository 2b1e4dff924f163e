"""Checks of arguments, parallel tasks, notices and settings of the process, for all folders."""
