"""What the text formats share: decoding, cells and rows."""
