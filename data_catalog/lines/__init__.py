"""What `breaklines` and `channels` read and write."""
