"""The demonstration: the paper's four services on the Internet2 reconstruction."""
