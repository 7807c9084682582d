"""Joining break lines where they meet: across gaps, at corners, and where one ends on another.

Lines stop a few cells short of a junction, since no cross-section there has just one edge.
Everything here is in metres.
"""
