"""What a block is, and the block library."""
