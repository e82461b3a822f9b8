"""Unpaced runs and their scores, and closed-loop replay."""
