"""Defines the commands, in one file for each command or group."""
