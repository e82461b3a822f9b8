"""The real-time loop, its thread, and what it remembers over a crash."""
