"""Cron arithmetic, and the timers that keep jobs ticking."""
