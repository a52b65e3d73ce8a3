"""When results and verdicts raise the alarm, and when they clear it."""
