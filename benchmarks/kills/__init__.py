"""Kills at random moments must change no number, and repeat no finished point."""
