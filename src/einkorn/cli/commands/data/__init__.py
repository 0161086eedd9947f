"""Defines the commands that work on all the grains of a class: find, export, sql and migrate."""
