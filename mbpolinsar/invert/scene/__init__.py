"""What a whole scene shares, estimated once."""
