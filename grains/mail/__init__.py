"""Durable messages: tells, reminders and tasks."""
