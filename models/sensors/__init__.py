"""Where a scene claims that its pixels lie."""
